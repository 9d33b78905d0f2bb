//! Six nodes on loopback, as processes of their own.

use std::io::Read;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use almandine_core::slots::SLOTS;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::remote::{Access, Remote};
use super::say;
use crate::failure::Failure;

const SHARDS: usize = 3;

const HELP: &str = "choose other ports with --port; each node also takes its own plus 10000";

/// It is killed when this is dropped.
struct Node(Child);

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn start(port: u16, folder: &Path) -> io::Result<Node> {
    fs::create_dir(folder)?;
    let mut command = Command::new(env::current_exe()?);
    env::vars_os()
        .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ALMANDINE_"))
        .for_each(|(name, _)| _ = command.env_remove(name));
    command.args([
        "--cluster-enabled",
        "yes",
        "--cluster-node-timeout",
        "3000",
        "--bind",
        "127.0.0.1",
        "--threads",
        "1",
    ]);
    command.args(["--save", "", "--port", &port.to_string()]).current_dir(folder).process_group(0);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(fs::File::create(folder.join("log"))?).spawn().map(Node)
}

fn wait_until<T>(what: &str, mut look: impl FnMut() -> Result<Option<T>, Failure>) -> Result<T, Failure> {
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(30) {
        if let Some(found) = look()? {
            return Ok(found);
        }
        thread::sleep(Duration::from_millis(20));
    }
    Err(Failure::new(format!("waited in vain until {what}"), HELP))
}

/// Nothing is sent to its port before it has said that it listens there.
fn connect(node: &mut Node, port: u16, folder: &Path) -> Result<Remote, Failure> {
    wait_until("a node listens", || {
        let (has_ended, log) =
            (!matches!(node.0.try_wait(), Ok(None)), fs::read_to_string(folder.join("log")).unwrap_or_default());
        if has_ended {
            return Err(Failure::new(
                format!("a node has ended: {}", log.lines().find(|line| line.contains("error")).unwrap_or(&log)),
                HELP,
            ));
        }
        log.contains("is ready on")
            .then(|| Remote::connect(&format!("127.0.0.1:{port}"), &Access::default()))
            .transpose()
    })
}

pub fn run(first_port: u16) -> Result<(), Failure> {
    let failed =
        |error: io::Error| Failure::new(format!("cannot start the nodes: {error}"), crate::server::RESOURCES_HELP);
    let (mut signals, sender) = UnixStream::pair().map_err(failed)?;
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        sender.try_clone().and_then(|sender| signal_hook::low_level::pipe::register(signal, sender)).map_err(failed)?;
    }
    let folder = tempfile::Builder::new().prefix("almandine-demo-").tempdir().map_err(failed)?;
    let (mut nodes, mut remotes, ports) = (Vec::new(), Vec::new(), first_port..first_port + 2 * SHARDS as u16);
    for port in ports.clone() {
        let own = folder.path().join(port.to_string());
        let mut node = start(port, &own).map_err(failed)?;
        remotes.push(connect(&mut node, port, &own)?);
        nodes.push(node);
    }
    let bound = |shard: usize| shard * usize::from(SLOTS) / SHARDS;
    for (number, remote) in remotes.iter_mut().enumerate() {
        if number < SHARDS {
            remote.run(&format!("CLUSTER ADDSLOTSRANGE {} {}", bound(number), bound(number + 1) - 1))?;
        }
        if number > 0 {
            remote.run(&format!("CLUSTER MEET 127.0.0.1 {first_port}"))?;
        }
    }
    for shard in 0..SHARDS {
        let (id, replica) = (remotes[shard].text("CLUSTER MYID")?, &mut remotes[SHARDS + shard]);
        wait_until("the nodes have met", || Ok(replica.text("CLUSTER NODES")?.contains(&id).then_some(())))?;
        replica.run(&format!("CLUSTER REPLICATE {id}"))?;
        wait_until("a replica has its data", || {
            Ok(replica.text("INFO replication")?.contains("link_status:up").then_some(()))
        })?;
    }
    for remote in &mut remotes {
        wait_until("the nodes agree", || {
            let is_ok = remote.text("CLUSTER INFO")?.contains("cluster_state:ok");
            Ok((is_ok && remote.text("CLUSTER NODES")?.matches("slave").count() == SHARDS).then_some(()))
        })?;
    }
    for ((number, port), node) in ports.enumerate().zip(&nodes) {
        let (role, shard) = (if number < SHARDS { "primary" } else { "replica" }, number % SHARDS);
        say(&format!(
            "127.0.0.1:{port}  {role}  slots {}-{}  process {}",
            bound(shard),
            bound(shard + 1) - 1,
            node.0.id()
        ));
    }
    say(&format!(
        "The cluster is ready: try `redis-cli -c -p {first_port}`. The logs are in {}. Ctrl-C ends it.",
        folder.path().display()
    ));
    let _ = signals.read_exact(&mut [0]);
    Ok(())
}
