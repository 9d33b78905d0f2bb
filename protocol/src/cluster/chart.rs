//! The cluster as one node sees it, at one moment.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use almandine_core::UnixMillis;
use almandine_core::slots::Slots;

/// Whether a node can be reached.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Health {
    /// It can.
    #[default]
    Sound,
    /// Not from here, and the majority cannot be asked.
    Doubtful,
    /// It has been silent for the node timeout.
    Failed,
}

/// One member.
#[derive(Debug, Clone, Default)]
pub struct Node {
    /// 40 hexadecimal digits.
    pub id: String,
    /// The same for its shard.
    pub shard: String,
    /// Empty while it is not known.
    pub ip: String,
    /// Empty is none.
    pub hostname: String,
    /// Without TLS, with it, and the bus's.
    pub ports: [u16; 3],
    /// Whether it is its shard's primary.
    pub is_primary: bool,
    /// Whether it never takes over by itself.
    pub never_takes_over: bool,
    /// Its shard's configuration epoch.
    pub epoch: u64,
    /// Whether it can be reached.
    pub health: Health,
    /// When it was last heard from.
    pub heard_at: Option<UnixMillis>,
    /// How far it had come in its shard's stream then. `None` for a replica that has no data of its shard's.
    pub offset: Option<u64>,
}

/// What a node's settings say about its clients.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Preference {
    /// `cluster-preferred-endpoint-type`: whether that is a host name or an address. `None` is neither.
    pub names_hosts: Option<bool>,
    /// `cluster-allow-reads-when-down`.
    pub reads_when_down: bool,
    /// `cluster-allow-pubsubshard-when-down`.
    pub publishes_when_down: bool,
}

impl Default for Preference {
    fn default() -> Self {
        Self { names_hosts: Some(false), reads_when_down: false, publishes_when_down: true }
    }
}

/// A number here is a place among the nodes.
#[derive(Debug, Clone, Default)]
pub struct Chart {
    /// This one is the first.
    pub nodes: Vec<Node>,
    /// The slots that have a primary, in order.
    pub runs: Vec<(RangeInclusive<u16>, usize)>,
    /// The slots whose keys leave one by one, and where to.
    pub leaving: BTreeMap<u16, usize>,
    /// Those whose keys arrive one by one, and where from.
    pub arriving: BTreeMap<u16, usize>,
    /// Writes to these wait, since they are being handed over.
    pub frozen: Slots,
    /// All commands on these wait, since this node is about to serve them.
    pub awaited: Slots,
    /// Keys here in these are only copies of another shard's.
    pub hidden: Slots,
    /// `cluster_state`.
    pub is_ok: bool,
    /// Whether this node serves the slots whose primary it is.
    pub is_in_office: bool,
    /// The highest epoch that it has seen.
    pub epoch: u64,
    /// What its settings say.
    pub preference: Preference,
}

impl Chart {
    /// The primary of a slot.
    pub fn owner(&self, slot: u16) -> Option<usize> {
        let (range, node) = self.runs.get(self.runs.partition_point(|(range, _)| *range.end() < slot))?;
        range.contains(&slot).then_some(*node)
    }

    /// The slots of a primary.
    pub fn slots_of(&self, node: usize) -> Slots {
        self.runs.iter().filter(|(_, owner)| *owner == node).map(|(range, _)| range.clone()).collect()
    }

    /// Whether this node is the slot's primary, or one of its replicas.
    pub fn is_near(&self, slot: u16) -> bool {
        self.owner(slot).is_some_and(|owner| self.nodes[owner].shard == self.nodes[0].shard)
    }

    /// What a client is to connect to. `None` is the host that it has used so far.
    pub(crate) fn endpoint<'a>(&self, node: &'a Node) -> Option<&'a str> {
        Some(match self.preference.names_hosts? {
            true if node.hostname.is_empty() => "?",
            true => &node.hostname,
            false => &node.ip,
        })
    }
}

impl Node {
    /// The port for a client that uses TLS, or does not. If the node has none such, it is the other.
    pub fn port(&self, is_tls: bool) -> u16 {
        Some(self.ports[usize::from(is_tls)]).filter(|&port| port != 0).unwrap_or(self.ports[usize::from(!is_tls)])
    }
}
