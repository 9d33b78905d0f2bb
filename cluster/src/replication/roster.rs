//! What a primary knows of its replicas, and who waits for them.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::{Duration, Instant};

use almandine_protocol::replication::Address;

pub struct Member {
    /// `None` for a client that only takes a file.
    pub address: Option<Address>,
    identity: Option<u64>,
    /// How far it has confirmed the stream. `None` until it has all of the data.
    pub offset: Option<u64>,
    pub synced: Option<u64>,
    pub heard_at: Instant,
    /// Its session's.
    pub waker: Option<Waker>,
}

#[derive(Default)]
pub struct Roster {
    members: BTreeMap<u64, Member>,
    last_number: u64,
    /// Of the clients in WAIT and WAITAOF.
    waiting: Vec<Waker>,
    /// How far somebody has wanted the replicas' logs on disk.
    pub wanted_on_disk: u64,
}

impl Roster {
    pub fn join(&mut self, address: Option<Address>, identity: Option<u64>, now: Instant) -> u64 {
        self.last_number += 1;
        self.members.insert(
            self.last_number,
            Member { address, identity, offset: None, synced: None, heard_at: now, waker: None },
        );
        self.last_number
    }

    pub fn leave(&mut self, number: u64) -> Option<Member> {
        self.members.remove(&number)
    }

    pub fn member(&mut self, number: u64) -> Option<&mut Member> {
        self.members.get_mut(&number)
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.values()
    }

    pub fn is_empty(&self) -> bool {
        self.members().all(|member| member.address.is_none())
    }

    pub fn find(&self, address: &Address) -> Option<&Member> {
        self.members().find(|member| member.address.as_ref() == Some(address))
    }

    /// As in Redis, a lag counts in whole seconds.
    pub fn count_good(&self, now: Instant, longest_lag: Duration) -> usize {
        let is_fresh =
            |member: &&Member| now.saturating_duration_since(member.heard_at).as_secs() <= longest_lag.as_secs();
        self.members().filter(|member| member.offset.is_some()).filter(is_fresh).count()
    }

    pub fn count_confirmed(&mut self, offset: u64, is_on_disk: bool, waker: Option<&Waker>) -> usize {
        self.waiting.extend(waker.cloned());
        if is_on_disk && waker.is_some() && offset > self.wanted_on_disk {
            self.wanted_on_disk = offset;
            self.wake_members();
        }
        self.members().filter(|member| if is_on_disk { member.synced } else { member.offset } >= Some(offset)).count()
    }

    /// A replica that has come back may still have its old connection here, and must not count twice.
    pub fn replace_others(&mut self, number: u64) {
        let Some(identity) = self.members.get(&number).and_then(|member| member.identity) else { return };
        let others = self.members.extract_if(..number, |_, member| member.identity == Some(identity));
        others.filter_map(|(_, member)| member.waker).for_each(Waker::wake);
    }

    pub fn wake_members(&self) {
        self.members().filter_map(|member| member.waker.as_ref()).for_each(Waker::wake_by_ref);
    }

    pub fn wake_waiting(&mut self) {
        self.waiting.drain(..).for_each(Waker::wake);
    }
}
