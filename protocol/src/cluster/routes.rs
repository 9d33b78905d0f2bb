//! Whether a command on a slot runs here, waits, or is sent elsewhere.

use almandine_core::slots::Slots;

use super::Chart;
use crate::CommandError;

pub const CROSS_SLOT: CommandError = CommandError::Fixed("CROSSSLOT Keys in request don't hash to the same slot");

pub const DOWN: CommandError = CommandError::Fixed("CLUSTERDOWN The cluster is down");

bitflags::bitflags! {
    /// What a request wants of its slot, and who makes it.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Intent: u16 {
        /// A replica cannot run it.
        const WRITES = 1 << 0;
        /// So might a script.
        const MAY_WRITE = 1 << 1;
        const CHANNEL = 1 << 2;
        /// MIGRATE, which is about the keys that are here.
        const MOVES = 1 << 3;
        const ASKING = 1 << 4;
        const READS_HERE = 1 << 5;
        const TLS = 1 << 6;
        /// It has been admitted, and cannot wait any more.
        const UNDERWAY = 1 << 7;
        /// The node's lease has run out.
        const LAPSED = 1 << 8;
    }
}

#[derive(Clone, Copy)]
pub struct Route {
    pub slot: u16,
    pub intent: Intent,
}

/// On what terms a request runs here.
pub enum Passage {
    Free,
    /// If all of its keys are still here. If none is, it gets this error.
    Leaving(CommandError),
    /// If it has one key, or all have come.
    Arriving,
}

pub struct Routes {
    pub chart: Chart,
    /// Those on which any command is free to run.
    pub open: Slots,
    pub has_frozen: bool,
    pub has_hidden: bool,
    /// Those of this node's shard.
    near: Slots,
}

impl Routes {
    pub fn new(chart: Chart) -> Self {
        let closed = &(&chart.frozen | &chart.awaited) | &chart.leaving.keys().copied().collect();
        let open = if chart.is_ok && chart.is_in_office { &chart.slots_of(0) - &closed } else { Slots::default() };
        let near = chart.runs.iter().filter(|(range, _)| chart.is_near(*range.start())).map(|(range, _)| range.clone());
        Self {
            has_frozen: !chart.frozen.is_empty(),
            has_hidden: !chart.hidden.is_empty(),
            open,
            near: near.collect(),
            chart,
        }
    }

    /// Whether a blocked client or a subscriber that `earlier` has let in may have to go.
    pub fn serves_less_than(&self, earlier: &Self) -> bool {
        let standing = |chart: &Chart| (chart.is_ok, chart.is_in_office);
        !(&earlier.near - &self.near).is_empty()
            || standing(&self.chart) != standing(&earlier.chart)
            || self.chart.arriving.len() < earlier.chart.arriving.len()
    }

    fn redirect(&self, code: &str, Route { slot, intent }: Route, to: usize) -> CommandError {
        let node = &self.chart.nodes[to];
        let (host, port) = (self.chart.endpoint(node).unwrap_or(""), node.port(intent.contains(Intent::TLS)));
        CommandError::new(format!("{code} {slot} {host}:{port}"))
    }

    pub fn decide(&self, route @ Route { slot, intent }: Route) -> Result<Passage, CommandError> {
        let (chart, is) = (&self.chart, |part| intent.contains(part));
        let owner = chart.owner(slot).ok_or(CommandError::Fixed("CLUSTERDOWN Hash slot not served"))?;
        if !chart.is_ok || is(Intent::LAPSED) {
            match chart.preference.reads_when_down {
                _ if is(Intent::CHANNEL) && chart.preference.publishes_when_down => {}
                true if is(Intent::CHANNEL) => return Err(DOWN),
                true if is(Intent::WRITES) => {
                    return Err(CommandError::Fixed("CLUSTERDOWN The cluster is down and only accepts read commands"));
                }
                true => {}
                false => return Err(DOWN),
            }
        }
        let must_wait = chart.awaited.has(slot) || (chart.frozen.has(slot) && is(Intent::MAY_WRITE));
        if must_wait && !is(Intent::UNDERWAY) {
            return Err(CommandError::Busy);
        }
        let is_arriving = chart.arriving.contains_key(&slot);
        match (owner, chart.leaving.get(&slot)) {
            _ if is(Intent::CHANNEL) && self.near.has(slot) => Ok(Passage::Free),
            (0, _) if !chart.is_in_office => Err(DOWN),
            (0, Some(&target)) if !is(Intent::MOVES) => Ok(Passage::Leaving(self.redirect("ASK", route, target))),
            (0, _) => Ok(Passage::Free),
            _ if is_arriving && !chart.is_in_office => Err(DOWN),
            _ if is_arriving && is(Intent::MOVES) => Ok(Passage::Free),
            _ if is_arriving && is(Intent::ASKING) && !is(Intent::CHANNEL) => Ok(Passage::Arriving),
            _ if is(Intent::READS_HERE) && !is(Intent::WRITES) && self.near.has(slot) => Ok(Passage::Free),
            _ => Err(self.redirect("MOVED", route, owner)),
        }
    }
}
