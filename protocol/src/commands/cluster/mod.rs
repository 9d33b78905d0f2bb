//! CLUSTER and ASKING.

mod keys;
mod orders;
mod view;

use std::sync::Arc;

pub use orders::parse_slots;

use super::introspection::help;
use crate::clients::Traits;
use crate::cluster::{Cluster, Order};
use crate::dispatch::{Call, Categories, Command, CommandError, Flags, Outcome};

pub const COMMANDS: &[Command] = &[
    Command::container("cluster", SUBCOMMANDS).summary("Shows and changes the cluster that this node is a part of."),
    Command::new("asking", 1, asking)
        .summary("Lets the next command use a slot that is on its way here.")
        .flags(&[Flags::FAST])
        .categories(&[Categories::CONNECTION]),
];

type Run = fn(&mut Call<'_>) -> Outcome;

const VARIES: &[&str] = &["nondeterministic_output"];

const SUBCOMMANDS: &[Command] = &[
    order("cluster|addslots", -3, |call| orders::on_slots(call, false, Order::AddSlots))
        .summary("Gives this node slots that have no owner."),
    order("cluster|addslotsrange", -4, |call| orders::on_slots(call, true, Order::AddSlots))
        .summary("Does what ADDSLOTS does, for pairs of a first and a last slot."),
    order("cluster|delslots", -3, |call| orders::on_slots(call, false, Order::DropSlots))
        .summary("Gives up slots, or forgets who has them."),
    order("cluster|delslotsrange", -4, |call| orders::on_slots(call, true, Order::DropSlots))
        .summary("Does what DELSLOTS does, for pairs of a first and a last slot."),
    order("cluster|flushslots", 2, |call| orders::give(call, Order::DropOwnSlots))
        .summary("Gives up all slots of a node that has no keys."),
    order("cluster|setslot", -4, orders::set_slot).summary("Begins or ends the move of a slot, key by key."),
    order("cluster|migrateslots", -4, orders::migrate_slots).summary("Begins jobs that move slots as blocks."),
    order("cluster|cancelslotmigrations", 2, |call| orders::give(call, Order::CancelMigrations))
        .summary("Gives up the jobs that move slots from this node."),
    order("cluster|getslotmigrations", 2, view::migrations).summary("Lists the jobs that move slots, or lately have."),
    order("cluster|mtasks", 2, view::tasks)
        .summary("Counts the jobs that are moving slots from this node.")
        .not_in_valkey(),
    order("cluster|meet", -4, orders::meet).summary("Joins the cluster of the node at an address."),
    order("cluster|forget", 3, |call| orders::about_node(call, Order::Forget))
        .summary("Removes a node from the cluster."),
    order("cluster|replicate", -3, |call| orders::about_node(call, Order::Replicate))
        .summary("Makes this node a replica of a primary."),
    order("cluster|failover", -2, orders::failover).summary("Has this replica take its primary's place."),
    order("cluster|bumpepoch", 2, |call| orders::give(call, Order::BumpEpoch))
        .summary("Gives this node's slots the highest epoch, unless they have it.")
        .tips(VARIES),
    order("cluster|set-config-epoch", 3, orders::set_epoch).summary("Sets the epoch of a new node."),
    order("cluster|saveconfig", 2, |call| orders::give(call, Order::Save)).summary("Writes the node's file."),
    Command::new("cluster|reset", -2, orders::reset)
        .summary("Has this node forget its cluster, and with HARD its own id.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::STALE]),
    look("cluster|info", 2, view::info).summary("Says how the cluster stands.").flags(&[Flags::LOADING]),
    look("cluster|nodes", 2, view::nodes).summary("Describes each node in a line.").flags(&[Flags::LOADING]),
    look("cluster|slots", 2, view::slots).summary("Names the nodes of each run of slots.").flags(&[Flags::LOADING]),
    look("cluster|shards", 2, view::shards).summary("Gives each shard's slots and nodes.").flags(&[Flags::LOADING]),
    look("cluster|replicas", 3, view::replicas).summary("Describes the replicas of a primary.").flags(&[Flags::ADMIN]),
    look("cluster|slaves", 3, view::replicas).summary("The older name of REPLICAS.").flags(&[Flags::ADMIN]),
    look("cluster|links", 2, view::links).summary("Lists the connections of the bus."),
    look("cluster|count-failure-reports", 3, view::failure_reports)
        .summary("Gives 1 for a node that cannot be reached, and otherwise 0.")
        .flags(&[Flags::ADMIN]),
    look("cluster|myid", 2, |call| view::own(call, |node| &node.id))
        .summary("Gives this node's id.")
        .flags(&[Flags::LOADING])
        .tips(&[]),
    look("cluster|myshardid", 2, |call| view::own(call, |node| &node.shard))
        .summary("Gives the id of this node's shard.")
        .flags(&[Flags::LOADING]),
    look("cluster|keyslot", 3, keys::slot).summary("Gives the slot of a key.").tips(&[]),
    look("cluster|countkeysinslot", 3, keys::count).summary("Counts this node's keys in a slot.").tips(&[]),
    Command::procedure("cluster|getkeysinslot", 4, keys::names)
        .summary("Names some of this node's keys in a slot.")
        .flags(&[Flags::STALE])
        .tips(VARIES),
    Command::new("cluster|help", 2, |call| call.cluster().and_then(|_| help(call)))
        .summary("Lists these subcommands.")
        .flags(&[Flags::LOADING, Flags::STALE]),
];

const fn order(name: &'static str, arity: i32, run: Run) -> Command {
    Command::new(name, arity, run).flags(&[Flags::ADMIN, Flags::STALE, Flags::NO_ASYNC_LOADING])
}

const fn look(name: &'static str, arity: i32, run: Run) -> Command {
    Command::new(name, arity, run).flags(&[Flags::STALE]).tips(VARIES)
}

impl<'a> Call<'a> {
    pub(super) fn cluster(&self) -> Result<&'a Arc<dyn Cluster>, CommandError> {
        let cluster = self.service.membership.get().map(|membership| &membership.cluster);
        cluster.ok_or(CommandError::Fixed("ERR This instance has cluster support disabled"))
    }

    pub(super) fn refuse_in_cluster(&self, message: &'static str) -> Outcome {
        if self.service.is_clustered() { Err(CommandError::Fixed(message)) } else { Ok(()) }
    }
}

fn asking(call: &mut Call<'_>) -> Outcome {
    call.cluster()?;
    call.client.traits |= Traits::ASKING;
    call.reply.ok();
    Ok(())
}
