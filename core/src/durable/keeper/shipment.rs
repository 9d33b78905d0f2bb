//! A snapshot for replicas: a checkpoint's walk, written to their connections in place of a file.
//!
//! The walk goes at the pace of the slowest receiver, but never makes writers wait for one: what they set aside is queued for
//! it up to a limit, and beyond that it is dropped. Records in segments follow the walk, in the order of their files.

use std::mem;

use bytes::Bytes;

use crate::Store;
use crate::checkpoint::{Sink, Walk};
use crate::coding::Decoder;
use crate::durable::Delivery;
use crate::durable::parcel::Slot;
use crate::epoch::Regime;
use crate::oplog::{Body, Op};
use crate::sync::sized;
use crate::tier::{Location, Stowed};

const CHUNK_BYTES: usize = sized(256 << 10, 64);

/// So much is made ahead of a receiver.
const WINDOW_BYTES: u64 = 8 * CHUNK_BYTES as u64;

/// After so many steps the keeper sees to its other work.
const STEPS: usize = 256;

pub struct Shipment {
    store: Store,
    walk: Option<Walk>,
    stowed: Stowed,
    output: Output,
    pub began_writable: bool,
}

struct Output {
    slots: Vec<Slot>,
    chunk: Vec<u8>,
    /// The records in segments that the walk has met, if there can be any.
    cold: Option<Vec<Location>>,
}

impl Output {
    fn flush(&mut self) {
        let chunk = Bytes::from(mem::replace(&mut self.chunk, Vec::with_capacity(CHUNK_BYTES + CHUNK_BYTES / 2)));
        self.slots.iter().filter(|_| !chunk.is_empty()).for_each(|slot| slot.deliver(Delivery::Ops(chunk.clone())));
    }
}

impl Sink for Output {
    fn write(&mut self, parts: &[&[u8]]) {
        match (&mut self.cold, parts) {
            (Some(cold), &[ops]) => {
                let mut rest = Decoder(ops);
                while let (start @ [_, ..], Ok(op)) = (rest.0, Op::read(&mut rest)) {
                    match op.body {
                        Body::Cold(_, location) => cold.push(location),
                        _ => self.chunk.extend_from_slice(&start[..start.len() - rest.0.len()]),
                    }
                }
            }
            _ => parts.iter().for_each(|part| self.chunk.extend_from_slice(part)),
        }
        if self.chunk.len() >= CHUNK_BYTES {
            self.flush();
        }
    }
}

impl Shipment {
    /// The stream must be on if any of `slots` is to go on with it.
    pub fn begin(store: &Store, mut slots: Vec<Slot>, began_writable: bool) -> Self {
        let taps = slots.iter().filter(|slot| slot.goes_on).count();
        // The version stays, since the log's file goes by it.
        let (mut walk, mut taps) = Walk::begin_in_stream(store, |regime| regime.with(Regime::CUTS, true), taps);
        let keys = store.key_count();
        for slot in &mut slots {
            slot.tap = slot.goes_on.then(|| taps.pop()).flatten();
            slot.deliver(Delivery::Start { place: walk.place.clone(), keys });
        }
        let stowed = Stowed::new(mem::take(&mut walk.catalogue));
        let output = Output { slots, chunk: Vec::new(), cold: (!stowed.is_empty()).then(Vec::new) };
        Self { store: store.clone(), walk: Some(walk), stowed, output, began_writable }
    }

    /// Whether it has the store's one walk.
    pub fn is_walking(&self) -> bool {
        self.walk.is_some()
    }

    pub fn abandon(self, reason: &str) {
        self.output.slots.iter().for_each(|slot| slot.fail(reason));
    }

    /// Goes on as far as the receivers allow. `None` once it is over.
    pub fn advance(mut self) -> Option<Self> {
        let limit = self.store.shared().backlog.retention().lag_bytes.max(WINDOW_BYTES);
        for _ in 0..STEPS {
            let holds_up_writers = self.walk.as_ref().is_some_and(Walk::holds_up_writers);
            self.output.slots.retain(|slot| {
                let Some(bytes) = slot.waiting_bytes() else { return false };
                let is_lost = (holds_up_writers && bytes >= limit) || slot.tap.as_ref().is_some_and(|tap| !tap.is_open());
                if is_lost {
                    slot.fail("the writes during the snapshot have passed client-output-buffer-limit, or the history has changed");
                }
                !is_lost
            });
            let waiting = self.output.slots.iter().map(|slot| slot.waiting_bytes().unwrap_or(0)).max()?;
            if waiting >= if self.walk.as_ref().is_some_and(Walk::is_pressed) { limit } else { WINDOW_BYTES } {
                break;
            }
            if let Some(walk) = &mut self.walk {
                if !walk.step(&mut self.output) {
                    self.walk = None;
                    self.stowed.want(self.output.cold.take().unwrap_or_default());
                }
                continue;
            }
            match self.stowed.write_some(&mut self.output) {
                Ok(true) => {}
                Ok(false) => {
                    self.output.flush();
                    self.output.slots.iter_mut().for_each(|slot| {
                        let tap = slot.tap.take();
                        slot.deliver(Delivery::End(tap));
                    });
                    return None;
                }
                Err(reason) => {
                    self.abandon(&reason);
                    return None;
                }
            }
        }
        Some(self)
    }
}
