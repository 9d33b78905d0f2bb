//! Who may stay connected, and within what limits before logging in.

use super::Connection;
use crate::acl::Login;
use crate::hub::Topic;
use crate::service::Statistic;
use crate::{Limits, OutputLimit};

/// What a client that has yet to log in may have waiting, of requests and of replies each.
const GUEST_BYTES: usize = 256 << 10;

const PROTECTED: &[u8] =
    b"DENIED The server is in protected mode: the default user has no password, so only clients on this \
    machine are served. Set requirepass, or if the network is to be trusted, set protected-mode to no";

#[cold]
pub fn for_guests(limits: Limits) -> Limits {
    Limits {
        query_buffer_bytes: GUEST_BYTES,
        output: OutputLimit { hard_bytes: GUEST_BYTES, ..limits.output },
        ..limits
    }
}

impl Connection<'_> {
    pub(super) fn greet(&mut self) {
        let login = Login::fresh(&self.place.service.acl);
        let is_open_to_all = login.user().is_some_and(|user| user.needs_no_login());
        self.client.log_in(login);
        if is_open_to_all && self.limits().is_protected && self.client.handle.endpoints.is_on_loopback() == Some(false)
        {
            self.place.counts.add(Statistic::RejectedConnections, 1);
            self.activity.last_active = almandine_core::UnixMillis::now();
            self.close_with_error(PROTECTED);
        }
    }

    /// After a change to the users: closes a client whose own has gone, or has lost the right to one of its subscriptions.
    #[cold]
    pub(super) fn review_login(&mut self) {
        let (login, subscriptions) = (&mut self.client.login, &self.client.subscriptions);
        // A stand-in has none. The client is looked at when it is back from its lane.
        if login.user().is_none() {
            return;
        }
        login.refresh(&self.place.service.acl);
        let is_allowed = |topic: Topic| {
            let is_allowed =
                |name| login.has_selector(|selector| selector.allows_channel(name, topic == Topic::Pattern));
            subscriptions.names(topic).all(is_allowed)
        };
        self.reviewed = login.version();
        self.client.is_closing |= login.is_void() || !Topic::ALL.into_iter().all(is_allowed);
    }
}
