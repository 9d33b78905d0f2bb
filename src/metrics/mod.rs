//! `metrics-port`: figures for Prometheus and a health check, over HTTP, on a thread of their own.

mod exposition;
mod fields;
mod http;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use almandine_core::durable::{Durability, Standing};
use almandine_protocol::Service;
use http::Response;

use crate::listener::Listener;

/// How long a scrape waits for a command that has the whole store to itself.
const PATIENCE: Duration = Duration::from_secs(1);

/// Dropping it ends the thread.
pub struct Metrics(Option<(UnixStream, JoinHandle<()>)>);

impl Metrics {
    /// With no listener there is no thread.
    pub fn start(listeners: Vec<Listener>, service: Arc<Service>, durability: Durability) -> io::Result<Self> {
        if listeners.is_empty() {
            return Ok(Self(None));
        }
        let (alive, stop) = UnixStream::pair()?;
        let thread = thread::Builder::new().name("metrics".into()).spawn(move || {
            let served = http::serve(&listeners, &stop, |path| match path {
                "/metrics" => scrape(&service),
                "/health" => health(durability.standing()),
                _ => Response::text("404 Not Found", "there are /metrics and /health"),
            });
            served.unwrap_or_else(|error| tracing::error!("metrics-port is no longer served: {error}"));
        })?;
        Ok(Self(Some((alive, thread))))
    }
}

impl Drop for Metrics {
    fn drop(&mut self) {
        if let Some((alive, thread)) = self.0.take() {
            drop(alive);
            let _ = thread.join();
        }
    }
}

fn scrape(service: &Arc<Service>) -> Response {
    let began = Instant::now();
    while began.elapsed() < PATIENCE {
        if let Some(info) = service.info() {
            let body = exposition::from_info(&info);
            return Response { status: "200 OK", content_type: "text/plain; version=0.0.4; charset=utf-8", body };
        }
        thread::sleep(Duration::from_millis(1));
    }
    Response::text("503 Service Unavailable", "a command has the store to itself")
}

fn health(standing: Standing) -> Response {
    match standing {
        Standing::Open => Response::text("200 OK", "ok"),
        Standing::Loading => Response::text("503 Service Unavailable", "loading"),
        Standing::ReadOnly => Response::text("503 Service Unavailable", "writes are refused after a fault of the disk"),
    }
}
