//! What is done at intervals: sampling the rates that INFO shows, and dropping idle clients.

use std::rc::Weak;
use std::time::{Duration, Instant};

use almandine_core::runtime::Runtime;

use super::{Service, Statistic};
use crate::clients::{Message, Profile};
use crate::hub::lock;
use crate::worker::Workplace;

const INTERVAL: Duration = Duration::from_millis(500);

/// A rate is the mean over so many intervals.
const SAMPLES: usize = 3;

#[derive(Default)]
pub struct Samples {
    /// The commands, the bytes received and the bytes sent. The latest is last.
    totals: Vec<(Instant, [u64; 3])>,
    pub peak_bytes: u64,
}

impl Samples {
    /// Each in a second.
    pub fn rates(&self) -> [f64; 3] {
        let [(began, before), .., (ended, after)] = &self.totals[..] else { return [0.0; 3] };
        std::array::from_fn(|at| after[at].saturating_sub(before[at]) as f64 / (*ended - *began).as_secs_f64())
    }
}

/// One of a service's workers runs this task.
pub async fn tick<R: Runtime>(place: Weak<Workplace>) {
    while let Some(place) = place.upgrade() {
        place.service.take_sample(place.pipeline.borrow_mut().used_bytes().unwrap_or(0));
        place.service.drop_idle_clients();
        drop(place);
        R::sleep(INTERVAL).await;
    }
}

impl Service {
    fn take_sample(&self, used: u64) {
        let totals = [self.commands(), self.total(Statistic::ReceivedBytes), self.total(Statistic::SentBytes)];
        let samples = &mut *lock(&self.samples);
        samples.totals.drain(..samples.totals.len().saturating_sub(SAMPLES));
        samples.totals.push((Instant::now(), totals));
        samples.peak_bytes = samples.peak_bytes.max(used);
    }

    /// A client is idle while no byte comes or goes, and it waits for nothing.
    fn drop_idle_clients(&self) {
        let (seconds @ 1.., now) = (self.limits().0.idle_seconds, Instant::now()) else { return };
        for handle in self.clients.all() {
            let mut profile = handle.profile();
            let Profile { activity, quiet_since, .. } = &mut *profile;
            let traffic = activity.received_bytes + activity.sent_bytes;
            quiet_since.take_if(|(_, before)| *before != traffic || activity.is_waiting || activity.listens());
            if (now - quiet_since.get_or_insert((now, traffic)).0).as_secs() >= seconds.into() {
                drop(profile);
                tracing::debug!(id = handle.id, peer = handle.endpoints.peer, "closing an idle client");
                handle.mailbox.post(Message::Idle);
            }
        }
    }
}
