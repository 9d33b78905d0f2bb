//! Certificates for a server and its clients.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};

use crate::{Launch, SECOND_PORT};

/// One that is new, and that nobody else trusts.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A certificate for 127.0.0.1 and its key, in PEM.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let key = KeyPair::generate().expect("there is randomness");
        Self(CertifiedIssuer::self_signed(params, key).expect("the parameters are valid"))
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self) -> Identity {
        let key = KeyPair::generate().expect("there is randomness");
        let certificate =
            CertificateParams::new(["127.0.0.1".into()]).and_then(|params| params.signed_by(&key, &self.0));
        Identity { certificate: certificate.expect("the parameters are valid").pem(), key: key.serialize_pem() }
    }

    /// The same server with TLS on its second port, from `server.crt`, `server.key` and `ca.crt`.
    pub fn secure(&self, launch: Launch) -> Launch {
        let Identity { certificate, key } = self.issue();
        (launch.file("server.crt", &certificate).file("server.key", &key).file("ca.crt", &self.pem()))
            .args(["--tls-port", SECOND_PORT, "--tls-ca-cert-file", "ca.crt"])
            .args(["--tls-cert-file", "server.crt", "--tls-key-file", "server.key"])
    }

    /// For a client that trusts this authority alone.
    pub fn client(&self, identity: Option<&Identity>, version: &'static SupportedProtocolVersion) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).expect("the certificate is valid");
        #[expect(deprecated, reason = "the other provider has post-quantum key exchange, and takes minutes to build")]
        let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let builder = builder.with_protocol_versions(&[version]).expect("ring has it").with_root_certificates(roots);
        let Some(Identity { certificate, key }) = identity else { return Arc::new(builder.with_no_client_auth()) };
        let certificate = CertificateDer::from_pem_slice(certificate.as_bytes()).expect("it is PEM");
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).expect("it is PEM");
        Arc::new(builder.with_client_auth_cert(vec![certificate], key).expect("the key is the certificate's"))
    }
}
