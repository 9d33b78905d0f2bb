//! Changing a server's role, and what is due by the clock.
//!
//! A primary becomes a replica once it has stopped writing, and a replica becomes a primary once its link has stopped. So a store
//! never has both kinds of writer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use almandine_core::durable::Standing;
use almandine_protocol::Service;
use almandine_protocol::replication::Address;

use super::{Failover, FailoverPhase, Node, Order, State, Upstream};

/// How often timeouts are looked at.
pub const TICK: Duration = Duration::from_millis(500);

/// Runs a server's one [`Link`](super::Link), and keeps it connected.
pub trait Links {
    fn start(&mut self, primary: &Address);

    /// Returns once the link, if there is one, has been dropped.
    fn stop(&mut self);
}

pub struct Steward {
    node: Arc<Node>,
    service: Arc<Service>,
    ticked_at: Instant,
    /// Since when there has been a stream that nobody has used.
    unused_since: Option<Instant>,
}

impl Steward {
    pub fn new(node: Arc<Node>, service: Arc<Service>) -> Self {
        Self { ticked_at: node.now(), node, service, unused_since: None }
    }

    /// Does what is due. It waits for running commands to end, and for nothing else.
    pub fn step(&mut self, links: &mut dyn Links) {
        if self.node.durability.standing() == Standing::Loading {
            return;
        }
        while self.has_order() {
            links.stop();
            if !self.has_order() {
                // The link has heard the target's answer on its way out.
                let primary = self.node.state().settings.primary.clone();
                primary.inspect(|primary| links.start(primary));
                break;
            }
            let Some(order) = self
                .node
                .update(|state| (!state.is_adopting && !state.awaits_log).then(|| state.orders.pop_front())?)
            else {
                return;
            };
            match order {
                Order::Follow(primary, done) => {
                    self.assume(primary, links);
                    done(Ok(()));
                }
                Order::Abort => self.abort("FAILOVER ABORT has asked for that", links),
            }
        }
        self.go_on_with_failover(links);
        if self.node.now().saturating_duration_since(self.ticked_at) >= TICK {
            self.tick();
        }
    }

    /// Once the target has taken over, an ABORT has come too late.
    fn has_order(&self) -> bool {
        let state = self.node.state();
        !state.orders.is_empty()
            && state.failover.as_ref().is_none_or(|failover| failover.phase != FailoverPhase::Answered(true))
    }

    /// The link must have stopped.
    fn assume(&self, primary: Option<Address>, links: &mut dyn Links) {
        let store = self.node.durability.store();
        let Some(address) = primary else {
            if store.is_following() {
                store.end_following(self.node.state().upstream.is_some());
                tracing::info!("this server is a primary");
            }
            return self.node.update(|state| (state.upstream, state.roster.wanted_on_disk) = (None, 0));
        };
        store.begin_following();
        tracing::info!("this server is a replica of {address}");
        let upstream = Upstream::new(address.clone());
        let (was_primary, is_failover) =
            self.node.update(|state| (state.upstream.replace(upstream).is_none(), state.failover.is_some()));
        if was_primary && !is_failover {
            self.service.unblock_all();
        }
        links.start(&address);
    }

    fn go_on_with_failover(&self, links: &mut dyn Links) {
        let set = |next| self.node.update(|state| state.failover.iter_mut().for_each(|failover| failover.phase = next));
        let state = self.node.state();
        let Some(Failover { handover, deadline, phase, .. }) = &state.failover else { return };
        let (phase, is_late) = (*phase, deadline.is_some_and(|deadline| self.node.now() >= deadline));
        let level = state.roster.members().filter(|member| member.offset.map(FailoverPhase::CatchingUp) == Some(phase));
        let is_fit =
            |address: &Address| address.port != 0 && handover.target.as_ref().is_none_or(|target| target == address);
        let heir = level.filter_map(|member| member.address.clone()).find(is_fit);
        let heir = heir.or_else(|| handover.target.clone().filter(|_| is_late && handover.is_forced));
        drop(state);
        match (phase, heir) {
            (FailoverPhase::Asked, _) => {
                self.service.hold_writes(true);
                self.node.durability.store().begin_following();
                self.node.durability.hurry();
                set(FailoverPhase::CatchingUp(self.node.durability.offset().unwrap_or(0)));
            }
            (FailoverPhase::CatchingUp(_), Some(heir)) => {
                set(FailoverPhase::Yielding);
                self.node.update(|state| self.node.wish(state, Some(heir.clone())));
                self.assume(Some(heir), links);
            }
            (FailoverPhase::CatchingUp(_), None) if is_late => self.abort("no replica has caught up in time", links),
            (FailoverPhase::Answered(true), _) => {
                tracing::info!("the failover is complete");
                self.service.unblock_all();
                self.end_failover();
            }
            (FailoverPhase::Answered(false), _) => self.abort("the target has refused, or cannot be asked", links),
            _ => {}
        }
    }

    fn abort(&self, reason: &str, links: &mut dyn Links) {
        links.stop();
        if self.node.state().failover.is_some() {
            tracing::warn!("the failover is given up, since {reason}");
            self.node.update(|state| self.node.wish(state, None));
            self.assume(None, links);
            self.end_failover();
        }
    }

    fn end_failover(&self) {
        self.node.update(|state| {
            state.failover = None;
            state.orders.retain(|order| !matches!(order, Order::Abort));
        });
        self.service.hold_writes(false);
    }

    fn tick(&mut self) {
        self.ticked_at = self.node.now();
        let life = self.node.update(|State { roster, upstream, settings, shard, .. }| {
            roster.wake_members();
            // Whoever has left is forgotten by that.
            roster.wake_waiting();
            let is_unused =
                roster.is_empty() && upstream.is_none() && !shard.as_ref().is_some_and(|shard| shard.has_replicas);
            Some(settings.backlog_life).filter(|life| !life.is_zero() && is_unused)
        });
        match life.filter(|_| self.node.durability.offset().is_some()) {
            Some(life) if self.ticked_at - *self.unused_since.get_or_insert(self.ticked_at) >= life => {
                self.node.durability.end_stream()
            }
            Some(_) => {}
            None => self.unused_since = None,
        }
    }
}
