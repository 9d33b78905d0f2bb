//! The segments that checkpoints refer to. Holding one keeps its file.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::Arc;

use super::Keeper;
use crate::durable::format::{Flaw, Name, Role};
use crate::durable::{lock, recovery};

/// A checkpoint is due once the last one keeps emptied segments of this share of the live records, and so many bytes.
const WASTE_SHARE: u64 = 4;
const WASTE_BYTES: u64 = 4 << 20;

impl Keeper {
    /// After a recovery: holds the segments of every checkpoint that is kept. Returns those among `found` that none needs.
    pub(super) fn hold_segments(&mut self, found: &[Name]) -> Vec<Name> {
        let (tier, mut is_sure) = (Arc::clone(self.shared().tier()), true);
        for number in self.checkpoints.clone().into_iter().filter(|_| !found.is_empty()) {
            let mut held = Vec::new();
            let listed = recovery::read_catalogue(self.device(), Name::new(Role::Checkpoint, number), |listing| {
                match listing.open(&tier, self.device()) {
                    Ok(segment) => held.push(segment),
                    Err(error) => is_sure &= error.kind() == ErrorKind::NotFound,
                }
            });
            is_sure &= !matches!(listed, Err(Flaw::Unreadable(_)));
            if !is_sure {
                held.extend(lock(&tier.segments).values().cloned());
            }
            held.dedup_by_key(|segment| segment.name);
            self.held.insert(number, held);
        }
        let open = lock(&tier.segments);
        found.iter().copied().filter(|name| is_sure && (name.is_partial || !open.contains_key(&name.number))).collect()
    }

    /// Whether a new checkpoint would give much of the disk back.
    pub(super) fn holds_waste(&self) -> bool {
        let Some(held) = self.checkpoints.last().and_then(|number| self.held.get(number)) else { return false };
        let waste: u64 =
            held.iter().filter(|segment| segment.live_bytes() == 0).map(|segment| segment.file_bytes()).sum();
        waste > WASTE_BYTES && waste > self.shared().tier().sizes()[2] / WASTE_SHARE
    }

    /// The store has closed, so only the segments of checkpoints are of any more use. Reads go on from the open files.
    pub(super) fn stop_spilling(&mut self) {
        let held: BTreeSet<u64> = self.held.values().flatten().map(|segment| segment.name.number).collect();
        let spiller = lock(&self.durability.0.spiller).take();
        if let Some(mut spiller) = spiller {
            spiller.remove_segments(|segment| !held.contains(&segment.name.number));
        }
    }
}
