//! TLS to another server.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

use super::{provider, read_authorities, read_certificates, read_key, versions};
use crate::settings::Settings;

pub(super) fn config(settings: &Settings) -> Result<ClientConfig, String> {
    let authorities = settings.tls_ca_cert_file.as_ref().ok_or("TLS to another server needs tls-ca-cert-file")?;
    let verifier =
        WebPkiServerVerifier::builder_with_provider(read_authorities(&settings.dir.join(authorities))?, provider());
    let verifier = AnyName(verifier.build().map_err(|error| error.to_string())?);
    let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&versions(settings));
    let builder =
        builder.map_err(|error| error.to_string())?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let (chain, key) = match (&settings.tls_client_cert_file, &settings.tls_client_key_file) {
        (None, None) => (&settings.tls_cert_file, &settings.tls_key_file),
        own => own,
    };
    match (chain, key) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (Some(chain), Some(key)) => builder
            .with_client_auth_cert(read_certificates(&settings.dir.join(chain))?, read_key(&settings.dir.join(key))?)
            .map_err(|error| format!("{} cannot be used with {}: {error}", key.display(), chain.display())),
        _ => Err("TLS to another server needs both a certificate and its key, or neither".into()),
    }
}

/// Takes any certificate that the authorities vouch for, as Redis does. Sentinel names a primary by whatever address it has seen.
#[derive(Debug)]
struct AnyName(Arc<WebPkiServerVerifier>);

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.0.verify_server_cert(end_entity, intermediates, name, ocsp, now) {
            // The name is looked at last, once the chain has been found good.
            Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => Ok(ServerCertVerified::assertion()),
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
