//! INFO for a thread that is no worker's.

use std::sync::Arc;

use crate::Service;
use crate::clients::Client;
use crate::dispatch::Call;
use crate::resp::Reply;
use crate::worker::Workplace;

impl Service {
    /// The text of `INFO everything`. It takes no client's place, and counts as no command. `None` while a command has the whole
    /// store to itself.
    #[doc(hidden)]
    pub fn info(self: &Arc<Self>) -> Option<String> {
        let (place, limits) = (Workplace::without_executor(Arc::clone(self)), self.limits().0);
        let (mut session, mut client, mut reply) = (self.store.session(), Client::blank(), Reply::default());
        {
            let mut batch = session.batch().ok()?;
            let mut call = Call::new(batch.lock_nothing(), &place, &limits, &mut client, &mut reply);
            call.args = &[b"info", b"everything"];
            super::info(&mut call).ok()?;
        }
        let mut bulk = Vec::new();
        reply.move_to(&mut bulk);
        Some(String::from_utf8_lossy(&bulk).split_once("\r\n")?.1.strip_suffix("\r\n")?.to_owned())
    }
}
