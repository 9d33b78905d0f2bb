//! In a cluster: holding a request to one slot, and to the node that has it.

use std::cell::Ref;
use std::sync::Arc;

use almandine_core::slots::slot_of;

use super::{Call, Command, CommandError, Flags, Locking, Outcome};
use crate::clients::Traits;
use crate::cluster::{CROSS_SLOT, DOWN, Intent, Passage, Route, Routes};
use crate::hub::lock;
use crate::worker::Workplace;

pub const TRY_AGAIN: CommandError = CommandError::Fixed("TRYAGAIN Multiple keys request during rehashing of slot");

/// Shows its argument each of some names.
type Names<'a> = &'a dyn Fn(&mut dyn FnMut(&[u8]));

/// What is left to check, under its locks, of a request on a slot whose keys move one by one.
pub struct Transit {
    passage: Passage,
    names: Vec<Vec<u8>>,
    may_write: bool,
}

impl Workplace {
    /// `None` outside a cluster.
    #[inline]
    pub fn routes(&self) -> Option<Ref<'_, Routes>> {
        let membership = self.service.membership.get()?;
        if self.routes.borrow().as_ref().is_none_or(|&(_, version)| version != membership.version()) {
            self.routes.replace(Some(membership.routes()));
        }
        Ref::filter_map(self.routes.borrow(), |routes| routes.as_ref().map(|(routes, _)| Arc::as_ref(routes))).ok()
    }

    /// Why a request that has begun to wait cannot be served here any more.
    pub fn redirect(&self, route: Option<Route>) -> Option<CommandError> {
        self.routes()?.decide(route?).err()
    }
}

impl Command {
    /// Shows `found` each of a request's keys and shard channels.
    #[inline]
    fn find_routed<'a>(&self, args: &[&'a [u8]], mut found: impl FnMut(&'a [u8])) {
        self.find_keys(args, |at, _| found(args[at]));
        self.channels.iter().filter_map(|spec| spec.positions(args)).flatten().for_each(|at| found(args[at]));
    }

    fn intent(&self) -> Intent {
        let is_script =
            self.locking == Locking::Own && !self.flags.contains(Flags::READONLY) && !self.name.contains('|');
        let parts = [
            (self.flags.contains(Flags::WRITE), Intent::WRITES | Intent::MAY_WRITE),
            (is_script, Intent::MAY_WRITE),
            (!self.channels.is_empty(), Intent::CHANNEL),
            (self.name == "migrate", Intent::MOVES),
            (self.flags.contains(Flags::ASKING), Intent::ASKING),
        ];
        parts.into_iter().filter(|&(is_so, _)| is_so).map(|(_, part)| part).collect()
    }
}

impl Call<'_> {
    fn own_intent(&self) -> Intent {
        let has_lapsed =
            self.service.membership.get().is_some_and(|membership| membership.has_lapsed(self.store.now()));
        let parts = [
            (self.client.traits.contains(Traits::ASKING), Intent::ASKING),
            (self.client.traits.contains(Traits::READS_HERE), Intent::READS_HERE),
            (self.client.handle.endpoints.is_tls, Intent::TLS),
            (has_lapsed, Intent::LAPSED),
        ];
        parts.into_iter().filter(|&(is_so, _)| is_so).map(|(_, part)| part).collect()
    }

    /// For the request that the client has just made.
    #[inline(always)]
    pub(super) fn route_request(&mut self, command: &Command, has_lapsed: bool) -> Outcome {
        self.transit = None;
        let is_open = |routes: Ref<'_, Routes>| routes.open.has(slot_of(self.args[1]));
        if matches!(command.locking, Locking::FirstKey(_))
            && !has_lapsed
            && self.store.place.routes().is_some_and(is_open)
        {
            return Ok(());
        }
        self.route_all(&[(command, self.args)], Intent::empty())
    }

    /// For requests that run as one.
    #[inline(never)]
    pub(super) fn route_all(&mut self, requests: &[(&Command, &[&[u8]])], more: Intent) -> Outcome {
        let each = |found: &mut dyn FnMut(&[u8])| {
            requests.iter().for_each(|(command, args)| command.find_routed(args, &mut *found))
        };
        let mut intent: Intent = requests.iter().map(|(command, _)| command.intent()).chain([more]).collect();
        if requests.iter().any(|(command, _)| !command.keys.is_empty()) {
            intent.remove(Intent::CHANNEL);
        }
        if requests.len() > 1 {
            intent.remove(Intent::MOVES);
        }
        // These may come to any slot.
        let roams = |(command, _): &(&Command, _)| {
            command.intent().contains(Intent::MAY_WRITE) && (command.locking == Locking::Own || command.keys.is_empty())
        };
        self.route_names(&each, intent)?;
        match self.store.place.routes().filter(|routes| routes.has_frozen).map(|routes| routes.chart.is_ok) {
            Some(is_ok) if !more.contains(Intent::UNDERWAY) && requests.iter().any(roams) => {
                Err(if is_ok { CommandError::Busy } else { DOWN })
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn route_names(&mut self, each: Names<'_>, intent: Intent) -> Outcome {
        let (mut first, mut is_crossed) = (None, false);
        self.transit = None;
        let Some(routes) = self.store.place.routes() else { return Ok(()) };
        each(&mut |name| {
            let slot = slot_of(name);
            is_crossed |= *first.get_or_insert(slot) != slot;
        });
        let Some(slot) = first else { return Ok(()) };
        if is_crossed && routes.chart.owner(slot).is_some() {
            return Err(CROSS_SLOT);
        }
        let passage = routes.decide(Route { slot, intent: intent | self.own_intent() })?;
        if !matches!(passage, Passage::Free) {
            let mut names = Vec::new();
            each(&mut |name| names.push(name.to_vec()));
            self.transit = Some(Box::new(Transit { passage, names, may_write: intent.contains(Intent::MAY_WRITE) }));
        }
        Ok(())
    }

    /// For a command of a script's, or a step of a procedure. Only a step outside a transaction can still wait.
    pub(crate) fn route_nested(&mut self, command: &Command, args: &[&[u8]], may_wait: bool) -> Outcome {
        if !self.service.is_clustered() {
            return Ok(());
        }
        self.route_all(&[(command, args)], if may_wait { Intent::empty() } else { Intent::UNDERWAY })
    }

    /// That of a request which is about to wait for the key at `position`.
    pub(super) fn route_for_wait(&self, position: usize) -> Option<Route> {
        let intent = || (self.command.intent() | self.own_intent()) - Intent::LAPSED;
        self.service.is_clustered().then(|| Route { slot: slot_of(self.args[position]), intent: intent() })
    }

    /// Once the keys that were last routed are locked.
    #[inline]
    pub(crate) fn check_transit(&self) -> Outcome {
        self.transit.as_deref().map_or(Ok(()), |transit| self.check_presence(transit))
    }

    #[cold]
    fn check_presence(&self, Transit { passage, names, may_write }: &Transit) -> Outcome {
        let (mut missing, mut is_departing) = (0, false);
        for key in names.iter().map(|name| self.store.key(self.client.database, name)) {
            // One that cannot be read is here all the same.
            missing += usize::from(matches!(self.store.peek(key), Ok(None)));
            is_departing |=
                self.service.membership.get().is_some_and(|own| lock(&own.departing).contains_key(&key.hash()));
        }
        match passage {
            Passage::Leaving(_) if is_departing && *may_write => Err(CommandError::Busy),
            _ if missing == 0 => Ok(()),
            Passage::Leaving(ask) if missing == names.len() => Err(ask.clone()),
            Passage::Arriving if names.iter().all(|name| *name == names[0]) => Ok(()),
            _ => Err(TRY_AGAIN),
        }
    }

    /// ASKING goes for one command, or for one transaction.
    #[cold]
    pub(super) fn end_asking(&mut self, named: Option<&Command>) {
        if !self.client.multi.is_open() && named.is_none_or(|command| command.name != "asking") {
            self.client.traits.remove(Traits::ASKING);
        }
    }

    /// Says whether a key here is one that clients are to see.
    pub(crate) fn visibility(&self) -> impl Fn(&[u8]) -> bool + use<> {
        let hidden =
            self.store.place.routes().filter(|routes| routes.has_hidden).map(|routes| routes.chart.hidden.clone());
        move |name| hidden.as_ref().is_none_or(|hidden| !hidden.has(slot_of(name)))
    }

    /// How many are not.
    pub(crate) fn hidden_keys(&self) -> u64 {
        let routes = self.store.place.routes();
        routes.map_or(0, |routes| routes.chart.hidden.iter().map(|slot| self.service.store.keys_in_slot(slot)).sum())
    }
}
