//! Connections that deliver late and in pieces, stall, and break with or without telling either end.

use std::collections::{BTreeSet, VecDeque};

use fastrand::Rng;

/// One direction of a connection.
#[derive(Default)]
pub struct Pipe {
    bytes: VecDeque<u8>,
    /// Whether the sender has closed, or is known to be gone.
    pub is_closed: bool,
}

impl Pipe {
    /// As in TCP, nothing follows a loss.
    pub fn send(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes.iter().filter(|_| !self.is_closed));
    }

    /// How much more a sender may write.
    pub fn room(&self, capacity: usize) -> usize {
        capacity.saturating_sub(self.bytes.len())
    }

    /// Some of what is on its way. `None` at the end.
    pub fn deliver(&mut self, random: &mut Rng) -> Option<Vec<u8>> {
        let most = [random.usize(..40), random.usize(..4000), usize::MAX, usize::MAX][random.usize(..4)];
        (!self.is_closed || !self.bytes.is_empty()).then(|| self.bytes.drain(..most.min(self.bytes.len())).collect())
    }

    /// What was on its way is lost.
    pub fn reset(&mut self) {
        *self = Self { bytes: VecDeque::new(), is_closed: true };
    }
}

/// Which machines cannot reach each other.
#[derive(Default)]
pub struct Network {
    partitions: BTreeSet<[usize; 2]>,
}

impl Network {
    pub fn part(&mut self, one: usize, other: usize) {
        self.partitions.extend([[one, other], [other, one]]);
    }

    pub fn heal(&mut self) {
        self.partitions.clear();
    }

    pub fn reaches(&self, from: usize, to: usize) -> bool {
        !self.partitions.contains(&[from, to])
    }
}
