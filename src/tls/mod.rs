//! The certificates for `tls-port`, and for connections to other servers. A connection keeps those that it began with, so a reload drops nobody.

mod outgoing;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use almandine_protocol::Tls;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, Error, InconsistentKeys, RootCertStore, ServerConfig, SupportedProtocolVersion};

use crate::failure::Failure;
use crate::settings::{ClientCertificates, Settings};

/// A bundle of all public authorities has about 200 KB.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// What new connections get.
pub struct Certificates(Mutex<Configs>);

#[derive(Default, Clone)]
pub struct Configs {
    /// If there is a `tls-port`.
    pub for_clients: Option<Tls>,
    /// With `tls-replication`.
    pub to_primary: Option<Arc<ClientConfig>>,
    /// With `tls-cluster`: for MIGRATE and the bus's calls, and in a cluster for the calls that it takes.
    pub to_nodes: Option<Arc<ClientConfig>>,
    pub for_nodes: Option<Arc<ServerConfig>>,
}

impl Certificates {
    pub fn load(settings: &Settings) -> Result<Self, Failure> {
        let certificates = Self(Mutex::default());
        certificates.reload(settings).map(|()| certificates).map_err(|cause| {
            Failure::new(format!("cannot use TLS: {cause}"), "docs/tls.md says what the files must hold")
        })
    }

    /// Reads the files again. After an error the old ones stay in use.
    pub fn reload(&self, settings: &Settings) -> Result<(), String> {
        let patience = Duration::from_secs(settings.tls_handshake_timeout);
        let incoming = (settings.tls_port != 0).then(|| config(settings, settings.tls_auth_clients)).transpose()?;
        let outgoing = (settings.tls_replication || settings.tls_cluster)
            .then(|| outgoing::config(settings))
            .transpose()?
            .map(Arc::new);
        let has_bus = settings.tls_cluster && settings.cluster_enabled;
        let next = Configs {
            for_clients: incoming.map(|config| Tls { config: Arc::new(config), patience }),
            to_primary: outgoing.clone().filter(|_| settings.tls_replication),
            to_nodes: outgoing.filter(|_| settings.tls_cluster),
            for_nodes: has_bus.then(|| config(settings, ClientCertificates::Required)).transpose()?.map(Arc::new),
        };
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = next;
        Ok(())
    }

    pub fn current(&self) -> Configs {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

fn config(settings: &Settings, asked: ClientCertificates) -> Result<ServerConfig, String> {
    let path = |setting: &Option<PathBuf>, if_none: &str| {
        setting.as_ref().map(|path| settings.dir.join(path)).ok_or(if_none.to_owned())
    };
    let chain_file = path(&settings.tls_cert_file, "tls-port needs tls-cert-file")?;
    let key_file = path(&settings.tls_key_file, "tls-port needs tls-key-file")?;
    let (chain, key) = (read_certificates(&chain_file)?, read_key(&key_file)?);

    let provider = provider();
    let verifier = if asked == ClientCertificates::NotAskedFor {
        WebPkiClientVerifier::no_client_auth()
    } else {
        let file = path(
            &settings.tls_ca_cert_file,
            "clients' certificates need tls-ca-cert-file; or set tls-auth-clients to no",
        )?;
        let builder = WebPkiClientVerifier::builder_with_provider(read_authorities(&file)?, Arc::clone(&provider));
        let is_optional = asked == ClientCertificates::Optional;
        if is_optional { builder.allow_unauthenticated() } else { builder }
            .build()
            .map_err(|error| error.to_string())?
    };

    let builder = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(settings))
        .map_err(|error| error.to_string())?;
    let (chain_file, key_file) = (chain_file.display(), key_file.display());
    let mut config =
        builder.with_client_cert_verifier(verifier).with_single_cert(chain, key).map_err(|error| match error {
            Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => {
                format!("the key in {key_file} does not belong to the first certificate in {chain_file}")
            }
            Error::InvalidCertificate(error) => {
                format!("{chain_file} has no good certificate of X.509 version 3: {error}")
            }
            error => format!("the key in {key_file} cannot be used: {error}"),
        })?;
    config.ignore_client_order = settings.tls_prefer_server_ciphers;
    // A session that is resumed would skip the check of the client's certificate.
    (config.session_storage, config.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
    Ok(config)
}

fn provider() -> Arc<CryptoProvider> {
    #[expect(deprecated, reason = "the other provider has post-quantum key exchange, and takes minutes to build")]
    Arc::new(rustls::crypto::ring::default_provider())
}

fn versions(settings: &Settings) -> Vec<&'static SupportedProtocolVersion> {
    let is_wanted = |name| settings.tls_protocols.is_empty() || settings.tls_protocols.contains(&name);
    [("TLSv1.2", &TLS12), ("TLSv1.3", &TLS13)]
        .into_iter()
        .filter(|(name, _)| is_wanted(*name))
        .map(|(_, version)| version)
        .collect()
}

fn read_authorities(path: &Path) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    for certificate in read_certificates(path)? {
        roots.add(certificate).map_err(|error| format!("{} has a bad certificate: {error}", path.display()))?;
    }
    Ok(Arc::new(roots))
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    let certificates =
        certificates.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) });
    certificates.map_err(|error| explain(path, "certificate", &error))
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let bytes = read(path)?;
    PrivateKeyDer::from_pem_slice(&bytes).map_err(|error| match bytes.windows(9).any(|word| word == b"ENCRYPTED") {
        true => format!("the key in {} is encrypted", path.display()),
        false => explain(path, "private key", &error),
    })
}

/// The error's own text may quote the file.
fn explain(path: &Path, what: &str, error: &pem::Error) -> String {
    match error {
        pem::Error::NoItemsFound => format!("{} has no {what} in PEM", path.display()),
        _ => format!("{} is cut short or damaged", path.display()),
    }
}

/// Only a regular file: a pipe could keep the server waiting, and could not be read again.
fn read(path: &Path) -> Result<Vec<u8>, String> {
    let failed = |cause: &dyn ToString| format!("cannot read {}: {}", path.display(), cause.to_string());
    let metadata = fs::metadata(path).map_err(|error| failed(&error))?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
        return Err(failed(&"it is not a regular file of at most 16 MB"));
    }
    let bytes = fs::read(path).map_err(|error| failed(&error))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}
