//! A node's jobs, as operators see them.

use std::collections::VecDeque;
use std::time::Duration;

use almandine_core::UnixMillis;
use almandine_core::slots::Slots;
use almandine_protocol::cluster::{Destination, Migration};
use almandine_protocol::replication::Address;

use crate::council::{Council, Id};

/// Each has a thread.
pub const MOST_JOBS: usize = 64;

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Job {
    pub record: Migration,
    name: Id,
    /// The node at the other end, and its shard.
    pub peer: (Id, Id),
    pub patience: u64,
    tenure: u64,
    /// Whether it has a thread, or on the target, whether keys may come.
    pub has_begun: bool,
    /// Whether commands on its slots wait.
    pub holds: bool,
    /// Whether the transfer may have been proposed. The job cannot be cancelled then.
    pub is_bound: bool,
}

/// The latest first.
#[derive(Default)]
pub struct Jobs(VecDeque<Job>);

impl Job {
    fn end(&mut self, state: &'static str, message: &str) {
        let record = &mut self.record;
        (record.state, record.is_over, record.message, record.times[1]) =
            (state, true, message.into(), UnixMillis::now());
        let (count, direction) = (record.slots.len(), if record.is_export { "to" } else { "from" });
        match message {
            "" => tracing::info!(keys = record.keys[0], "{count} slots have moved {direction} {}", self.peer.0),
            _ => tracing::warn!("the move of {count} slots {direction} {} has ended: {message}", self.peer.0),
        }
    }
}

impl Jobs {
    fn live(&mut self) -> impl Iterator<Item = &mut Job> {
        self.0.iter_mut().filter(|job| !job.record.is_over)
    }

    /// Of those that are over, only the latest so many.
    pub fn records(&self, mut most: usize) -> Vec<Migration> {
        let is_shown = |job: &&Job| !job.record.is_over || most.checked_sub(1).map(|rest| most = rest).is_some();
        self.0.iter().filter(is_shown).map(|job| job.record.clone()).collect()
    }

    /// Those of some of the jobs that are going on.
    pub fn slots(&self, is_wanted: impl Fn(&Job) -> bool) -> Slots {
        self.0
            .iter()
            .filter(|job| !job.record.is_over && is_wanted(job))
            .fold(Slots::default(), |all, job| &all | &job.record.slots)
    }

    /// One that is going on, or why it is not.
    pub fn find(&mut self, name: Id) -> Result<&mut Job, String> {
        let job = self.0.iter_mut().find(|job| job.name == name).ok_or("the job is over")?;
        if job.record.is_over { Err(job.record.message.clone()) } else { Ok(job) }
    }

    /// Whether it has succeeded.
    pub fn has_moved(&self, name: Id) -> bool {
        self.0.iter().any(|job| job.name == name && job.record.is_over && job.record.message.is_empty())
    }

    pub fn count(&mut self) -> usize {
        self.live().count()
    }

    pub fn add(
        &mut self,
        council: &mut Council,
        name: Id,
        peer: (Id, Id),
        slots: Slots,
        is_export: bool,
        patience: u64,
    ) {
        let mut ends = [council.id(), peer.0].map(|id| id.to_string());
        ends.rotate_left(usize::from(!is_export));
        let (times, message) = ([UnixMillis::now(); 3], String::new());
        let record = Migration {
            name: name.to_string(),
            is_export,
            slots,
            ends,
            times,
            state: "connecting",
            is_over: false,
            message,
            keys: [0; 2],
        };
        let tenure = council.desk.tenure;
        self.0.push_front(Job {
            record,
            name,
            peer,
            patience,
            tenure,
            has_begun: false,
            holds: false,
            is_bound: false,
        });
        council.has_changed = true;
    }

    /// All of them, or none.
    pub fn begin(
        &mut self,
        council: &mut Council,
        is_at_work: bool,
        wanted: Vec<(Slots, Destination)>,
        patience: Option<Duration>,
    ) -> Result<(), String> {
        if !council.is_primary() {
            return Err("ERR Slot migration can only be used on primary nodes.".into());
        }
        if self.count() + wanted.len() > MOST_JOBS {
            return Err(format!("ERR a node has at most {MOST_JOBS} jobs at a time"));
        }
        let mut busy = &(&self.slots(|_| true) | &council.frozen()) | &council.ledger.leaving.keys().copied().collect();
        let mut jobs = Vec::new();
        for (slots, destination) in wanted {
            if !(&slots - &council.owned).is_empty() {
                return Err("ERR Slots are not served by this node.".into());
            }
            if let Some(slot) = (&slots & &busy).iter().next() {
                return Err(format!("ERR I am already migrating slot {slot}."));
            }
            let id = match destination {
                Destination::Named(name) => {
                    council.find(&name).map_err(|_| format!("ERR Invalid node name: {name}"))?
                }
                Destination::At(address) => locate(council, &address)?,
            };
            if id == council.id() {
                return Err("ERR Target node can not be this node.".into());
            }
            busy = &busy | &slots;
            jobs.push((slots, (id, council.led_by(id).ok_or("ERR Target node is not a master")?)));
        }
        if !is_at_work {
            return Err("TRYAGAIN this node is taking office, or giving it up".into());
        }
        for (slots, peer) in jobs {
            let name = Id::random(&mut council.random);
            self.add(council, name, peer, slots, true, patience.unwrap_or(PATIENCE).as_millis() as u64);
        }
        Ok(())
    }

    /// Those that have no thread yet, each with the bus that it is to reach.
    pub fn take_new(&mut self, council: &Council) -> Vec<(Id, Address)> {
        let new = self
            .live()
            .filter_map(|job| (job.record.is_export && !std::mem::replace(&mut job.has_begun, true)).then_some(job));
        new.filter_map(|job| Some((job.name, council.atlas().member(job.peer.0)?.contact.bus()))).collect()
    }

    pub fn cancel(&mut self, council: &mut Council) -> Result<(), String> {
        let mut exports = self.live().filter(|job| job.record.is_export).peekable();
        exports.peek().ok_or("ERR No migrations ongoing")?;
        exports.filter(|job| !job.is_bound).for_each(|job| job.end("cancelled", "an operator has cancelled it"));
        council.has_changed = true;
        Ok(())
    }

    pub fn fail(&mut self, council: &mut Council, name: Id, reason: &str) {
        // The source needs the target no longer once it has proposed the transfer.
        let Some(job) = self.find(name).ok().filter(|job| !(job.is_bound && job.record.is_export)) else { return };
        job.end(
            "failed",
            &if job.is_bound { format!("{reason}. The source may yet hand the slots over") } else { reason.into() },
        );
        council.has_changed = true;
    }

    pub fn end_all(&mut self, reason: &str) {
        self.live().for_each(|job| job.end("failed", reason));
    }

    /// After any change: ends the jobs that have reached their aim, or cannot any more.
    pub fn review(&mut self, council: &mut Council, is_at_work: bool) {
        for job in self.live() {
            let (record, (peer, shard)) = (&job.record, job.peer);
            let (target, is_decided) =
                (if record.is_export { shard } else { council.shard() }, job.is_bound && record.is_export);
            let source = if record.is_export { council.shard() } else { shard };
            let is_with = |shard| (&record.slots - &council.atlas().slots_of(shard)).is_empty();
            match () {
                () if job.is_bound && is_with(target) => job.end("success", ""),
                () if !is_at_work || job.tenure != council.desk.tenure => job.end(
                    "failed",
                    if job.is_bound {
                        "this node has left its office, and the next primary decides"
                    } else {
                        "this node has left its office"
                    },
                ),
                () if !is_with(source) => job.end("failed", "the slots have changed hands"),
                () if is_decided => {}
                () if council.led_by(peer) != Some(shard) => job.end("failed", "the other node is no longer a primary"),
                () if council.failed.contains(&peer) => job.end("failed", "the other node has failed"),
                () => {}
            }
        }
        council.desk.exporting = self.slots(|job| job.record.is_export);
        // A job's thread looks at its record once more.
        let mut kept = 0;
        self.0.retain(|job| {
            kept += usize::from(job.record.is_over);
            !job.record.is_over || kept <= council.settings.kept_migrations.max(MOST_JOBS)
        });
    }
}

fn locate(council: &Council, Address { host, port }: &Address) -> Result<Id, String> {
    let is_there = |ip: &str, hostname: &str| {
        ip == host || hostname == host || (host == "localhost" && ["127.0.0.1", "::1"].contains(&ip))
    };
    let mut found = council.atlas().members().filter(|(_, node)| {
        node.contact.ports[..2].contains(port) && is_there(&node.contact.ip, &node.contact.hostname)
    });
    found
        .find(|(id, _)| !council.failed.contains(id))
        .map(|(id, _)| id)
        .ok_or_else(|| "ERR no node of the cluster is at that address".into())
}
