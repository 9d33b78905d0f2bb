//! The certificates for `tls-port`. A connection keeps those that it began with, so a reload drops nobody.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use almandine_protocol::Tls;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::{TLS12, TLS13};
use rustls::{Error, InconsistentKeys, RootCertStore, ServerConfig};

use crate::failure::Failure;
use crate::settings::{ClientCertificates, Settings};

/// A bundle of all public authorities has about 200 KB.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// What new connections get. It is empty while `tls-port` is 0.
pub struct Certificates(Mutex<Option<Tls>>);

impl Certificates {
    pub fn load(settings: &Settings) -> Result<Self, Failure> {
        let certificates = Self(Mutex::default());
        certificates.reload(settings).map(|()| certificates).map_err(|cause| {
            Failure::new(format!("cannot use TLS: {cause}"), "docs/tls.md says what the files must hold")
        })
    }

    /// Reads the files again. After an error the old ones stay in use.
    pub fn reload(&self, settings: &Settings) -> Result<(), String> {
        if settings.tls_port != 0 {
            let (config, patience) = (Arc::new(config(settings)?), Duration::from_secs(settings.tls_handshake_timeout));
            *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(Tls { config, patience });
        }
        Ok(())
    }

    pub fn current(&self) -> Option<Tls> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

fn config(settings: &Settings) -> Result<ServerConfig, String> {
    let path = |setting: &Option<PathBuf>, if_none: &str| {
        setting.as_ref().map(|path| settings.dir.join(path)).ok_or(if_none.to_owned())
    };
    let chain_file = path(&settings.tls_cert_file, "tls-port needs tls-cert-file")?;
    let key_file = path(&settings.tls_key_file, "tls-port needs tls-key-file")?;
    let (chain, key) = (read_certificates(&chain_file)?, read_key(&key_file)?);

    #[expect(deprecated, reason = "the other provider has post-quantum key exchange, and takes minutes to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = if settings.tls_auth_clients == ClientCertificates::NotAskedFor {
        WebPkiClientVerifier::no_client_auth()
    } else {
        let file = path(
            &settings.tls_ca_cert_file,
            "clients' certificates need tls-ca-cert-file; or set tls-auth-clients to no",
        )?;
        let mut roots = RootCertStore::empty();
        for certificate in read_certificates(&file)? {
            roots.add(certificate).map_err(|error| format!("{} has a bad certificate: {error}", file.display()))?;
        }
        let builder = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), Arc::clone(&provider));
        let is_optional = settings.tls_auth_clients == ClientCertificates::Optional;
        if is_optional { builder.allow_unauthenticated() } else { builder }
            .build()
            .map_err(|error| error.to_string())?
    };

    let is_wanted = |name| settings.tls_protocols.is_empty() || settings.tls_protocols.contains(&name);
    let versions: Vec<_> = [("TLSv1.2", &TLS12), ("TLSv1.3", &TLS13)]
        .into_iter()
        .filter(|(name, _)| is_wanted(*name))
        .map(|(_, version)| version)
        .collect();
    let builder = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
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
