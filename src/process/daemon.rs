//! Going into the background.
//!
//! The program starts itself again, since a fork is not safe in a program that may have threads. The first process waits until
//! the second listens, so a start that fails does so in front of the user, with its exit status.

use std::env;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout, stdin};

use crate::failure::Failure;
use crate::settings::Settings;

/// In the environment of the second process, whose standard input is then a socket to the first.
const MARK: &str = "_ALMANDINE_DAEMON";

pub fn is_second_process() -> bool {
    env::var_os(MARK).is_some()
}

/// Starts the second process, and returns what the first is to exit with.
pub fn start(settings: &Settings) -> Result<ExitCode, Failure> {
    let help = "use --daemonize no";
    // The second process would find a pipe empty, and its own standard input in place of ours.
    let is_stream =
        |path: &&std::path::PathBuf| !path.is_file() || path.starts_with("/dev/stdin") || path.ends_with("fd/0");
    if let Some(path) = settings.config_file.as_ref().filter(is_stream) {
        return Err(Failure::new(
            format!("a daemon needs its settings in a regular file, not in {}", path.display()),
            help,
        ));
    }
    spawn().map_err(|error| Failure::new(format!("cannot go into the background: {error}"), help))
}

fn spawn() -> io::Result<ExitCode> {
    let ((mut near, far), mut arguments) = (UnixStream::pair()?, env::args_os());
    let mut child = (Command::new(env::current_exe()?).arg0(arguments.next().unwrap_or_default()).args(arguments))
        .env(MARK, "1")
        .stdin(OwnedFd::from(far))
        .spawn()?;
    if near.read_exact(&mut [0]).is_ok() {
        return Ok(ExitCode::SUCCESS);
    }
    Ok(child.wait()?.code().map_or(ExitCode::FAILURE, |code| (code as u8).into()))
}

/// In the second process: leaves the terminal, and lets the first one exit.
pub fn detach() -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::process::setsid()?;
    dup2_stdout(&null)?;
    dup2_stderr(&null)?;
    // The first process may have been killed meanwhile.
    let _ = rustix::io::write(stdin(), &[0]);
    Ok(dup2_stdin(&null)?)
}
