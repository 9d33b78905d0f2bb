//! Almandine inside another program: the store, Redis's commands on it, and the server around it.
//!
//! ```
//! use almandine::{Almandine, Value};
//!
//! # futures::executor::block_on(async {
//! let almandine = Almandine::builder().set("maxmemory", "256mb").open()?;
//!
//! // Strings, on the caller's own thread.
//! let mut session = almandine.store().session();
//! session.upsert(b"visits", b"41", None).await?;
//!
//! // Any command, on one of Almandine's workers.
//! let mut client = almandine.client()?;
//! assert_eq!(client.command(["INCR", "visits"]).await?, Value::Integer(42));
//!
//! almandine.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! # }).unwrap();
//! ```
//!
//! All futures are `Send`, and run under any executor. [`extension`] adds commands, types and procedures, and [`run`] is the whole
//! `almandine` program with such additions.
#![warn(missing_docs)]

mod acceptor;
mod check;
mod client;
mod cluster;
mod controls;
mod descriptors;
mod embedded;
mod failure;
mod listener;
mod loader;
mod logging;
mod metrics;
mod process;
mod progress;
mod server;
mod settings;
mod tls;
mod transfer;

use std::io::Write;
use std::process::ExitCode;

pub use almandine_core as store;
pub use almandine_protocol::{Transport, Value};
// With both features, glommio is the one that somebody has asked for: monoio is the default.
#[cfg(feature = "glommio")]
use almandine_runtime_glommio::Glommio as Runtime;
#[cfg(all(feature = "monoio", not(feature = "glommio")))]
use almandine_runtime_monoio::Monoio as Runtime;

pub use crate::client::{Client, ClientError};
pub use crate::embedded::{Almandine, Builder};
pub use crate::failure::Failure;
use crate::logging::Log;
use crate::process::{PidFile, Systemd, daemon};
use crate::server::{Role, Server};
#[cfg(fuzzing)]
#[doc(hidden)]
pub use crate::settings::fuzzing::{parse_redis_conf, parse_toml};
use crate::settings::{Settings, Supervision, Task};

#[cfg(not(any(feature = "monoio", feature = "glommio")))]
compile_error!("choose a runtime: the default features, or `--no-default-features --features glommio`");

/// Commands, types and stored procedures of your own. They are written as the built-in commands are.
///
/// ```
/// use almandine::extension::{Call, Command, Flags, KeyFlags, KeySpec, Module, Outcome};
///
/// fn shout(call: &mut Call<'_>) -> Outcome {
///     match call.store.read_string(call.key(1))? {
///         Some(record) => call.reply.bulk(&record.bytes().to_ascii_uppercase()),
///         None => call.reply.null(),
///     }
///     Ok(())
/// }
///
/// const SHOUT: Command =
///     Command::new("shout", 2, shout).flags(&[Flags::READONLY]).keys(&[KeySpec::at(1, &[KeyFlags::RO])]);
///
/// let almandine = almandine::Almandine::builder().module(Module::new("voices", 1).with(SHOUT)).open()?;
/// let mut client = almandine.client()?;
/// futures::executor::block_on(async {
///     client.command(["SET", "word", "hello"]).await?;
///     assert_eq!(client.command(["SHOUT", "word"]).await?.as_bytes(), Some(&b"HELLO"[..]));
///     Ok::<(), almandine::ClientError>(())
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub mod extension {
    pub use almandine_protocol::{
        Call, Categories, Command, CommandError, Flags, KeyFlags, KeySpec, Keyspace, Module, ObjectType, Outcome, Plan,
        Procedure, Reply, Transactional,
    };
}

/// Does all that the `almandine` program does, by the process's arguments and environment, with these modules built in.
pub fn run(modules: impl IntoIterator<Item = extension::Module>) -> ExitCode {
    try_to_run(modules.into_iter().collect()).unwrap_or_else(|failure| {
        eprintln!("{failure}");
        ExitCode::FAILURE
    })
}

fn try_to_run(modules: Vec<extension::Module>) -> Result<ExitCode, Failure> {
    let (settings, warnings) = match Task::load()? {
        Task::Serve(settings, warnings) => (*settings, warnings),
        Task::List(settings, warnings) => return list(&settings, &warnings),
        Task::Check { dir, repair } => return check::run(&dir, repair.as_deref()),
        Task::Transfer(transfer) => return transfer.run(),
        Task::Cluster(tool) => return tool.run().map(|()| ExitCode::SUCCESS),
    };
    let is_supervised = Systemd::find(settings.supervised).is_some();
    if settings.daemonize && !is_supervised && !daemon::is_second_process() {
        return daemon::start(&settings);
    }
    let log = Log::start(&settings)?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if settings.supervised == Supervision::Systemd && !is_supervised {
        tracing::warn!("supervised is systemd, but NOTIFY_SOCKET is not set: the unit needs Type=notify");
    }
    if daemon::is_second_process() && settings.logfile.is_none() {
        tracing::warn!("a daemon has no log unless it is given a logfile");
    }
    serve(settings, modules, log.clone()).map(|()| ExitCode::SUCCESS).inspect_err(|failure| log.note(failure))
}

fn serve(settings: Settings, modules: Vec<extension::Module>, log: Log) -> Result<(), Failure> {
    let pid_path = settings.pidfile.as_ref().map(|path| settings.dir.join(path));
    let server = Server::start::<Runtime>(settings, modules, Role::Program(log))?;
    // Only now, so that a second server which cannot start leaves the first one's file alone.
    let _pid_file = pid_path.map(PidFile::write);
    if daemon::is_second_process() {
        daemon::detach().unwrap_or_else(|error| tracing::warn!("cannot leave the terminal: {error}"));
    }
    server.serve()
}

/// `--check-config`.
fn list(settings: &Settings, warnings: &[String]) -> Result<ExitCode, Failure> {
    tls::Certificates::load(settings)?;
    // A rule may name a module's command, and no module is loaded for a check.
    if settings.loadmodule.is_empty() {
        let mut access = settings.access();
        access.file = access.file.map(|path| settings.dir.join(path));
        access.check().map_err(server::bad_users)?;
    }
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(u8::from(std::io::stdout().write_all(settings.listing().as_bytes()).is_err()).into())
}
