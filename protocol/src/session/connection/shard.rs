//! A subscriber whose shard channels' slots have gone to another shard.

use almandine_core::slots::slot_of;

use super::Connection;
use crate::hub::Topic;

impl Connection<'_> {
    /// Ends those subscriptions, as if the client had.
    #[inline(never)]
    pub(super) fn review_shard_channels(&mut self) {
        let (service, client) = (&self.place.service, &mut self.client);
        let Some(membership) = service.membership.get().filter(|own| own.version() != self.charted) else { return };
        let (routes, version) = membership.routes();
        let gone = client.subscriptions.names(Topic::Shard).filter(|name| !routes.chart.is_near(slot_of(name)));
        for name in gone.map(<[u8]>::to_vec).collect::<Vec<_>>() {
            service.hub.topics.unsubscribe(client.handle.id, &mut client.subscriptions, Topic::Shard, &name);
            client.handle.send(|inbox| {
                inbox.is_subscribed = !client.subscriptions.is_empty();
                inbox.messages.push(3);
                [&b"sunsubscribe"[..], &name].into_iter().for_each(|text| inbox.messages.bulk(text));
                inbox.messages.count(client.subscriptions.count(Topic::Shard));
            });
        }
        self.charted = version;
    }
}
