//! Starting a server process, and making sure that it ends.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, fmt, thread};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit};
use tempfile::TempDir;

use crate::wait::holds_in_time;
use crate::{Client, PATIENCE, Value, process};

const PORT_PLACEHOLDER: &str = "{port}";
/// Stands for another free port, such as one for TLS, wherever `{port}` would for the first.
pub const SECOND_PORT: &str = "{second port}";
const PORT_ATTEMPTS: usize = 10;

/// How to start a server.
///
/// It runs in a fresh temporary folder, and inherits no `ALMANDINE_*` variable. `{port}` in an argument, a variable or
/// a file stands for its port; where there is none, `--port PORT` is added to the arguments.
#[derive(Clone, Debug)]
pub struct Launch {
    prefix: Vec<OsString>,
    program: OsString,
    arguments: Vec<OsString>,
    variables: Vec<(String, String)>,
    files: Vec<(String, String)>,
    host: IpAddr,
    port: Option<u16>,
}

impl Launch {
    /// `program` is an absolute path, or a name on `PATH`.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        Self {
            prefix: Vec::new(),
            program: program.as_ref().to_owned(),
            arguments: Vec::new(),
            variables: Vec::new(),
            files: Vec::new(),
            host: Ipv4Addr::LOCALHOST.into(),
            port: None,
        }
    }

    /// `valkey-server` or `redis-server` from the peers, on loopback and without persistence.
    #[track_caller]
    pub fn peer(name: &str) -> Self {
        Self::new(crate::peer(name)).args(["--bind", "127.0.0.1", "--save", "", "--appendonly", "no"])
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.arguments.extend(arguments.into_iter().map(|argument| argument.as_ref().to_owned()));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Puts a file in the server's folder before it starts.
    pub fn file(mut self, name: &str, content: &str) -> Self {
        self.files.push((name.to_owned(), content.to_owned()));
        self
    }

    /// Runs the server under a command that execs it, such as `prlimit --nofile=64`.
    pub fn under(mut self, prefix: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.prefix.extend(prefix.into_iter().map(|word| word.as_ref().to_owned()));
        self
    }

    /// Pins the server to `cores`: a number, or a list as `taskset --cpu-list` takes it.
    pub fn pinned(self, cores: impl fmt::Display) -> Self {
        self.under(["taskset", "--cpu-list", &cores.to_string()])
    }

    /// Names the loopback address that the arguments make the server bind, if it is not 127.0.0.1.
    pub fn host(mut self, host: impl Into<IpAddr>) -> Self {
        self.host = host.into();
        self
    }

    /// Uses this port rather than a free one.
    pub fn port(mut self, port: u16) -> Self {
        self.port = Some(port);
        self
    }

    /// Starts the server and waits until it answers PING. Panics with its output if it does not.
    #[track_caller]
    pub fn start(&self) -> Server {
        match self.try_start() {
            Ok(server) => server,
            Err(error) => panic!("cannot start {}: {error}", self.program.display()),
        }
    }

    pub fn try_start(&self) -> Result<Server, StartError> {
        let mut attempts_left = if self.port.is_some() { 1 } else { PORT_ATTEMPTS };
        loop {
            attempts_left -= 1;
            let mut server = self.spawn();
            if server.becomes_ready() {
                return Ok(server);
            }
            let error = StartError { status: server.exit_status(), output: server.output() };
            // Another process can take the port between its choice and the server's bind.
            let port_taken = error.output.contains("in use") || TcpListener::bind(server.address).is_err();
            if error.status.is_none() || !port_taken || attempts_left == 0 {
                return Err(error);
            }
        }
    }

    /// Starts the process, and does not wait for it to listen.
    pub fn spawn(&self) -> Server {
        let port = self.port.unwrap_or_else(|| free_port(self.host));
        let second_port = std::iter::repeat_with(|| free_port(self.host)).find(|&other| other != port).unwrap_or(0);
        let mut port_named = false;
        let mut fill = |text: &str| -> String {
            port_named |= text.contains(PORT_PLACEHOLDER);
            text.replace(PORT_PLACEHOLDER, &port.to_string()).replace(SECOND_PORT, &second_port.to_string())
        };

        let dir = tempfile::Builder::new().prefix("almandine-").tempdir().expect("a temporary folder can be made");
        for (name, content) in &self.files {
            fs::write(dir.path().join(name), fill(content)).expect("the temporary folder is writable");
        }
        let log = |name: &str| File::create(dir.path().join(name)).expect("the temporary folder is writable");

        let mut words = self.prefix.iter().chain([&self.program]).chain(&self.arguments);
        let mut command = Command::new(words.next().expect("there is a program"));
        command.args(words.map(|word| word.to_str().map_or_else(|| word.clone(), |text| fill(text).into())));
        for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ALMANDINE_")) {
            command.env_remove(name);
        }
        command.env_remove("NOTIFY_SOCKET");
        command.envs(self.variables.iter().map(|(name, value)| (name, fill(value))));
        if !port_named {
            command.args(["--port", &port.to_string()]);
        }
        command.current_dir(dir.path()).stdin(Stdio::null()).stdout(log("stdout")).stderr(log("stderr"));
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Server { child, address: SocketAddr::new(self.host, port), second_port, dir }
    }
}

fn free_port(host: IpAddr) -> u16 {
    match TcpListener::bind((host, 0)).and_then(|listener| listener.local_addr()) {
        Ok(address) => address.port(),
        Err(error) => panic!("no free port on {host}: {error}"),
    }
}

/// A server that never answered.
#[derive(Debug)]
pub struct StartError {
    /// `None` if it was still running when patience ran out.
    pub status: Option<ExitStatus>,
    pub output: String,
}

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.status {
            Some(status) => write!(f, "it ended ({status}) before it answered PING; its output:\n{}", self.output),
            None => write!(f, "it did not answer PING within {PATIENCE:?}; its output:\n{}", self.output),
        }
    }
}

impl std::error::Error for StartError {}

/// A server process. Dropping it kills the process, and during a panic prints the end of its output.
#[derive(Debug)]
pub struct Server {
    child: Child,
    address: SocketAddr,
    second_port: u16,
    dir: TempDir,
}

impl Server {
    /// Nothing is sent to the port until this very process holds it.
    fn becomes_ready(&mut self) -> bool {
        let mut ready = false;
        holds_in_time(|| {
            ready = process::owns_port(self.pid(), self.port())
                && Client::connect(self.address).and_then(|mut client| client.try_call(&["PING"])).is_ok_and(|reply| {
                    [Value::simple("PONG"), Value::error("NOAUTH Authentication required.")].contains(&reply)
                });
            ready || self.exit_status().is_some()
        });
        ready
    }

    /// Whether this very process holds its port.
    pub fn is_listening(&self) -> bool {
        process::owns_port(self.pid(), self.port())
    }

    /// For a server that was only spawned, and need not speak RESP.
    #[track_caller]
    pub fn wait_until_listening(&self) {
        crate::wait_until("the server listens", || process::owns_port(self.pid(), self.port()));
    }

    /// A new connection, once a server that was only spawned listens.
    #[track_caller]
    pub fn first_client(&self) -> Client {
        crate::wait_until("the server listens", || process::owns_port(self.pid(), self.port()));
        self.client()
    }

    /// A new connection.
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.address).expect("the server accepts a connection")
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address that [`SECOND_PORT`] has stood for.
    pub fn second_address(&self) -> SocketAddr {
        SocketAddr::new(self.address.ip(), self.second_port)
    }

    pub fn port(&self) -> u16 {
        self.address.port()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The server's working directory.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn stdout(&self) -> String {
        self.log("stdout")
    }

    pub fn stderr(&self) -> String {
        self.log("stderr")
    }

    /// Standard output, then standard error.
    pub fn output(&self) -> String {
        self.stdout() + &self.stderr()
    }

    fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.dir().join(name)).unwrap_or_default()).into_owned()
    }

    pub fn resident_bytes(&self) -> u64 {
        process::memory_bytes(self.pid(), "VmRSS").expect("the server is running")
    }

    pub fn peak_resident_bytes(&self) -> u64 {
        process::memory_bytes(self.pid(), "VmHWM").expect("the server is running")
    }

    pub fn virtual_bytes(&self) -> u64 {
        process::memory_bytes(self.pid(), "VmSize").expect("the server is running")
    }

    /// User and system time so far, over all threads.
    pub fn cpu_time(&self) -> Duration {
        process::cpu_time(self.pid()).expect("the server is running")
    }

    pub fn open_descriptors(&self) -> usize {
        process::descriptors(self.pid()).expect("the server is running").len()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        // Once a process has been waited for, its id may be another's.
        assert_eq!(self.exit_status(), None, "the server has already ended");
        kill_process(Pid::from_child(&self.child), signal).expect("a child can be signalled");
    }

    /// Ends the server as a crash would.
    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    /// Lets the server write no file beyond so many bytes, its own output included. `None` lifts the limit.
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        let maximum = getrlimit(Resource::Fsize).maximum;
        let limit = Rlimit { current: bytes.or(maximum), maximum };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Fsize, limit).expect("a child can be limited");
    }

    /// Waits until the server has logged `text`.
    #[track_caller]
    pub fn wait_for_output(&self, text: &str) {
        crate::wait_until(&format!("the server logs {text:?}"), || self.output().contains(text));
    }

    /// `None` while the server runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child can be waited for")
    }

    /// Waits for the server to end. Panics after [`PATIENCE`].
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        crate::wait_until("the server ends", || self.exit_status().is_some());
        self.exit_status().expect("the server has ended")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if thread::panicking() {
            let state = self.child.try_wait().ok().flatten().map_or("running".to_owned(), |status| status.to_string());
            let output = self.output();
            let lines: Vec<&str> = output.lines().collect();
            let tail = lines[lines.len().saturating_sub(30)..].join("\n");
            eprintln!("--- output of the server on {} ({state}) ---\n{tail}", self.address);
        }
        // Both fail only if the process is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
