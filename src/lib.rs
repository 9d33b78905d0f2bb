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
mod descriptors;
mod embedded;
mod failure;
mod listener;
mod loader;
mod logging;
mod server;
mod settings;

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
use crate::server::{Role, Server};
use crate::settings::Task;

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
        Task::Check { dir, repair } => return check::run(&dir, repair.as_deref()),
    };
    let log = logging::Log::start(settings.loglevel);
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Server::start::<Runtime>(settings, modules, Role::Program(log))?.serve().map(|()| ExitCode::SUCCESS)
}
