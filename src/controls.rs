//! What can change while the program runs, by CONFIG SET or by SIGHUP, outside the service.

use std::num::NonZeroUsize;
use std::sync::Arc;

use almandine_cluster::{BusTls, Securing};
use almandine_protocol::Tls;

use crate::descriptors;
use crate::logging::Log;
use crate::settings::{LiveSettings, Settings};
use crate::tls::Certificates;

pub struct Controls {
    pub settings: Arc<LiveSettings>,
    pub certificates: Arc<Certificates>,
    /// `None` in a server that is embedded.
    log: Option<Log>,
}

impl Controls {
    pub fn new(settings: Settings, certificates: Certificates, log: Option<Log>, threads: NonZeroUsize) -> Self {
        let (granted, certificates) = (settings.maxclients, Arc::new(certificates));
        let (own_certificates, own_log) = (Arc::clone(&certificates), log.clone());
        let apply = move |next: &Settings, names: &[&str]| {
            if own_log.is_some() {
                let fitting = granted.max(descriptors::make_room(next.maxclients, threads.get()));
                if fitting < next.maxclients {
                    return Err(format!(
                        "The operating system is not able to handle the specified number of clients, try with {fitting}"
                    ));
                }
            }
            // The last step that can fail, since it takes effect if it does not.
            if names.iter().any(|name| name.starts_with("tls-")) {
                own_certificates.reload(next)?;
            }
            own_log.iter().for_each(|log| log.follow(next));
            Ok(())
        };
        Self { settings: Arc::new(LiveSettings::new(settings, Box::new(apply))), certificates, log }
    }

    /// For a connection to `tls-port`.
    pub fn tls(&self) -> Tls {
        self.certificates.current().for_clients.expect("they are loaded before the port is opened")
    }

    /// For connections to a primary.
    pub fn securing(&self) -> Securing {
        let certificates = Arc::clone(&self.certificates);
        Arc::new(move || certificates.current().to_primary)
    }

    /// For a cluster's bus.
    pub fn bus_tls(&self) -> BusTls {
        let certificates = Arc::clone(&self.certificates);
        Arc::new(move || Some(certificates.current()).and_then(|configs| configs.for_nodes.zip(configs.to_nodes)))
    }

    /// The log file and the certificates.
    pub fn reopen_files(&self) {
        self.log.iter().for_each(Log::reopen);
        let settings = self.settings.current();
        match self.certificates.reload(&settings) {
            Ok(()) if settings.tls_port == 0 => tracing::info!("SIGHUP has had the log opened again"),
            Ok(()) => tracing::info!("SIGHUP has had the log opened again, and the certificates reloaded"),
            Err(cause) => tracing::warn!("the old certificates stay in use: {cause}"),
        }
    }
}
