//! Who has subscribed to what.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, RwLock};

use bytes::Bytes;

use super::{lock, read, write};
use crate::clients::Handle;
use crate::glob;
use crate::resp::Push;

/// About what a subscription takes besides its name.
const SUBSCRIPTION_BYTES: usize = 384;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    Shard,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];
}

/// By id. The lock is held for a whole message, so all get a channel's messages in one order.
type Audience = Mutex<BTreeMap<u64, Arc<Handle>>>;

#[derive(Default)]
pub struct Topics(RwLock<[Audiences; 3]>);

type Name = Arc<[u8]>;
type Audiences = HashMap<Name, Audience>;

/// One client's.
#[derive(Default)]
pub struct Subscriptions {
    names: Option<Box<[BTreeSet<Name>; 3]>>,
    /// About how much memory they take.
    pub bytes: usize,
}

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    #[inline]
    pub fn count(&self, topic: Topic) -> usize {
        self.names.as_ref().map_or(0, |names| names[topic as usize].len())
    }

    pub fn names(&self, topic: Topic) -> impl Iterator<Item = &[u8]> {
        self.names.iter().flat_map(move |names| &names[topic as usize]).map(AsRef::as_ref)
    }

    pub fn first(&self, topic: Topic) -> Option<Arc<[u8]>> {
        self.names.as_ref()?[topic as usize].first().cloned()
    }

    /// What one more takes.
    pub fn bytes_for(name: &[u8]) -> usize {
        name.len() + SUBSCRIPTION_BYTES
    }
}

impl Topics {
    pub fn subscribe(&self, handle: &Arc<Handle>, own: &mut Subscriptions, topic: Topic, name: &[u8]) {
        let name: Arc<[u8]> = name.into();
        if own.names.get_or_insert_default()[topic as usize].insert(Arc::clone(&name)) {
            own.bytes += Subscriptions::bytes_for(&name);
            lock(write(&self.0)[topic as usize].entry(name).or_default()).insert(handle.id, Arc::clone(handle));
        }
    }

    /// No message by way of this name reaches the client's inbox afterwards.
    pub fn unsubscribe(&self, id: u64, own: &mut Subscriptions, topic: Topic, name: &[u8]) {
        if !own.names.as_mut().is_some_and(|names| names[topic as usize].remove(name)) {
            return;
        }
        own.bytes -= Subscriptions::bytes_for(name);
        let all = &mut write(&self.0)[topic as usize];
        let mut audience = lock(&all[name]);
        audience.remove(&id);
        if audience.is_empty() {
            drop(audience);
            all.remove(name);
            if all.capacity() > 64.max(4 * all.len()) {
                all.shrink_to(2 * all.len());
            }
        }
    }

    pub fn unsubscribe_all(&self, id: u64, own: &mut Subscriptions) {
        for topic in Topic::ALL {
            while let Some(name) = own.first(topic) {
                self.unsubscribe(id, own, topic, &name);
            }
        }
    }

    /// Returns how many have got it.
    pub fn publish(&self, channel: &[u8], payload: &[u8]) -> usize {
        let ([channels, patterns, _], mut shared) = (&*read(&self.0), None);
        let direct =
            channels.get(channel).map_or(0, |audience| tell(audience, &[b"message", channel], payload, &mut shared));
        let matching = patterns.iter().filter(|(pattern, _)| glob::matches(pattern, channel));
        direct
            + matching
                .map(|(pattern, audience)| tell(audience, &[b"pmessage", pattern, channel], payload, &mut shared))
                .sum::<usize>()
    }

    pub fn publish_to_shard(&self, channel: &[u8], payload: &[u8]) -> usize {
        let shards = &read(&self.0)[Topic::Shard as usize];
        shards.get(channel).map_or(0, |audience| tell(audience, &[b"smessage", channel], payload, &mut None))
    }

    /// How many names have a subscriber.
    pub fn count(&self, topic: Topic) -> usize {
        read(&self.0)[topic as usize].len()
    }

    pub fn names(&self, topic: Topic) -> Vec<Arc<[u8]>> {
        read(&self.0)[topic as usize].keys().cloned().collect()
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        read(&self.0)[topic as usize].get(name).map_or(0, |audience| lock(audience).len())
    }
}

fn tell(audience: &Audience, parts: &[&[u8]], payload: &[u8], shared: &mut Option<Bytes>) -> usize {
    let (push, audience) = (Push::new(parts, payload, shared), lock(audience));
    audience.values().for_each(|handle| handle.send(|inbox| push.write(&mut inbox.messages)));
    audience.len()
}
