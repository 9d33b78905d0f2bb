//! The `almandine` program: settings, start-up and signals. It only wires the other crates together.

mod acceptor;
mod check;
mod descriptors;
mod failure;
mod listener;
mod logging;
mod server;
mod settings;

use std::process::ExitCode;

// With both features, glommio is the one that somebody has asked for: monoio is the default.
#[cfg(feature = "glommio")]
use almandine_runtime_glommio::Glommio as Runtime;
#[cfg(all(feature = "monoio", not(feature = "glommio")))]
use almandine_runtime_monoio::Monoio as Runtime;

use crate::failure::Failure;
use crate::server::Server;
use crate::settings::Task;

#[cfg(not(any(feature = "monoio", feature = "glommio")))]
compile_error!("choose a runtime: the default features, or `--no-default-features --features glommio`");

fn main() -> ExitCode {
    match run() {
        Ok(status) => status,
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<ExitCode, Failure> {
    let (settings, warnings) = match Task::load()? {
        Task::Serve(settings, warnings) => (*settings, warnings),
        Task::Check { dir, repair } => return check::run(&dir, repair.as_deref()),
    };
    let log = logging::Log::start(settings.loglevel);
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Server::start::<Runtime>(settings, log)?.serve().map(|()| ExitCode::SUCCESS)
}
