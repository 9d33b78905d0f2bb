//! One run of a script or a function, as one transaction.

use std::mem;

use almandine_core::slots::slot_of;
use almandine_core::{Access, Busy};
use smallvec::SmallVec;

use super::lua::{Abort, Code, Host, Inputs};
use super::running::Ticket;
use super::{Interpreter, ScriptFlags};
use crate::acl::Context;
use crate::dispatch::{Call, CommandError, Flags, Nested, Outcome, Reach, STALE, report, resolve};
use crate::lane::Stop;
use crate::resp::{Reply, Version};

/// So many commands run before a script first looks at the clock.
const UNTIMED_COMMANDS: usize = 8;

/// A script may take the store beyond its cap by half of that, or by this much if that is more.
const LEAST_GROWTH_BYTES: u64 = 32 << 20;

/// What is to be run, and how.
pub struct Invocation {
    pub code: Code,
    pub is_function: bool,
    /// `None` if it has declared nothing.
    pub flags: Option<ScriptFlags>,
    pub roams: bool,
    /// The number of keys, which follow that argument.
    pub keys: usize,
}

struct Run<'r, 'a> {
    call: &'r mut Call<'a>,
    is_function: bool,
    may_write: bool,
    /// Whether a first write that may need memory is refused.
    is_full: bool,
    has_written: bool,
    commands: usize,
    grown_before: i64,
    ticket: Option<Ticket<'a>>,
    declared: &'a [&'a [u8]],
    /// In a cluster, if it must keep to one slot: that slot, once it is known.
    slot: Option<Option<u16>>,
    reply: &'r mut Reply,
}

pub fn run(call: &mut Call<'_>, interpreter: &mut Interpreter, invocation: Invocation) -> Outcome {
    let Invocation { code, is_function, flags, roams, keys } = invocation;
    let (is_read_only, declared) = (call.command.flags.contains(Flags::READONLY), flags.unwrap_or_default());
    let is_full = call.lane().is_full.get() && !declared.contains(ScriptFlags::ALLOW_OOM);
    if flags.is_some() && !declared.contains(ScriptFlags::NO_WRITES) {
        if is_read_only {
            return Err(CommandError::Fixed("ERR Can not execute a script with write flag using *_ro command."));
        }
        call.check_writable()?;
        if is_full {
            return Err(call.lack_of_room());
        }
    }
    if call.limits.is_stale && !declared.contains(ScriptFlags::ALLOW_STALE) {
        return Err(STALE);
    }
    let is_clustered = call.service.is_clustered();
    if is_clustered && declared.contains(ScriptFlags::NO_CLUSTER) {
        return Err(CommandError::Fixed("ERR Can not run script on cluster, 'no-cluster' flag is set."));
    }
    let keeps_to_slot = is_clustered && flags.is_some() && !declared.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
    let locks: SmallVec<[_; 8]> = (3..3 + keys).map(|at| (call.key(at).hash(), Access::Write)).collect();
    call.lock(&locks, if roams { Reach::Roaming } else { Reach::Keys })?;

    call.show_to_monitors();

    let (keys, arguments) = call.args[3..].split_at(keys);
    let (database, grown_before, memory_bytes) =
        (call.client.database, call.store.grown_bytes(), call.limits.script_bytes);
    let may_write = !is_read_only && !declared.contains(ScriptFlags::NO_WRITES);
    let Interpreter { lua, reply, .. } = interpreter;
    reply.follow(call.reply);
    reply.set_limit(memory_bytes);
    let mut run = Run {
        call,
        is_function,
        may_write,
        is_full,
        has_written: false,
        commands: 0,
        grown_before,
        ticket: None,
        declared: keys,
        slot: keeps_to_slot.then(|| keys.first().map(|key| slot_of(key))),
        reply,
    };
    let result = lua.run(&code, Inputs { keys, arguments, are_globals: !is_function }, memory_bytes, &mut run);
    drop(run);
    call.client.database = database;
    if roams && call.may_wait() {
        // So that the next one need not wait for this one's reply to be written.
        call.store.unlock();
    }
    lua.reply_with(result, call.reply)
}

impl Run<'_, '_> {
    fn killed(&self) -> Abort {
        Abort(match self.is_function {
            true => "ERR Script killed by user with FUNCTION KILL.",
            false => "ERR Script killed by user with SCRIPT KILL.",
        })
    }

    fn stop(&mut self, why: Stop) -> Result<(), Abort> {
        let Call { service, args, limits, .. } = *self.call;
        let request = || self.is_function.then(|| args.iter().map(|argument| argument.to_vec()).collect());
        let ticket = self.ticket.get_or_insert_with(|| service.scripts.running.enter(request(), self.has_written));
        self.call.lane().stop(why, Some(&self.call.store));
        if ticket.may_go_on(limits.busy_millis) { Ok(()) } else { Err(self.killed()) }
    }

    fn check<'w>(&mut self, args: &'w [&'w [u8]]) -> Result<Nested<'w>, CommandError> {
        let call = &mut *self.call;
        let named =
            call.service.table.find(args[0]).ok_or(CommandError::Fixed("ERR Unknown command called from script"))?;
        let command =
            resolve(Some(named), args).map_err(|error| match error.message().starts_with(b"ERR wrong number") {
                true => CommandError::Fixed("ERR Wrong number of args calling command from script"),
                false => error,
            })?;
        let nested = call.nested(command, args, Context::Script)?;
        if !self.may_write && (command.flags.contains(Flags::WRITE) || command.has_effects) {
            return Err(CommandError::Fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        if call.limits.is_stale && !command.flags.contains(Flags::STALE) {
            return Err(STALE);
        }
        if !self.has_written && command.flags.contains(Flags::WRITE) {
            call.check_writable()?;
            if self.is_full && command.flags.contains(Flags::DENYOOM) {
                return Err(call.lack_of_room());
            }
        }
        let (cap, grown) = (call.limits.cap.bytes, (call.store.grown_bytes() - self.grown_before).max(0) as u64);
        if cap > 0 && grown > (cap / 2).max(LEAST_GROWTH_BYTES) && !nested.keys.is_empty() && !command.only_removes() {
            return Err(CommandError::Fixed("OOM the script has added more than half of maxmemory"));
        }
        if call.store.pending_bytes() > call.limits.query_buffer_bytes {
            return Err(CommandError::Fixed("ERR the script's transaction is larger than client-query-buffer-limit"));
        }
        Ok(nested)
    }

    /// In a cluster, once the command's keys are locked.
    #[inline(never)]
    fn check_slot(&mut self, Nested { command, args, .. }: &Nested<'_>) -> Outcome {
        const ELSEWHERE: CommandError =
            CommandError::Fixed("ERR Attempted to access a non local key in a cluster node");
        let (mut is_declared, mut is_crossed) = (true, false);
        command.find_keys(args, |at, _| {
            is_declared &= self.declared.contains(&args[at]);
            is_crossed |=
                self.slot.as_mut().is_some_and(|own| *own.get_or_insert(slot_of(args[at])) != slot_of(args[at]));
        });
        let routed = self.call.route_nested(command, args, false);
        match routed.and_then(|()| if is_declared { Ok(()) } else { self.call.check_transit() }) {
            Err(error) if error.message().starts_with(b"CLUSTERDOWN The") => {
                Err(CommandError::Fixed("ERR Script attempted to access a key while the cluster is down"))
            }
            Err(_) => Err(ELSEWHERE),
            Ok(()) if is_crossed => {
                Err(CommandError::Fixed("ERR Script attempted to access keys that do not hash to the same slot"))
            }
            Ok(()) => Ok(()),
        }
    }

    /// Runs a command whose keys are locked.
    fn run_locked(&mut self, nested: &Nested<'_>, version: Version) -> Result<(), Abort> {
        if self.call.service.is_clustered()
            && let Err(error) = self.check_slot(nested)
        {
            report(self.reply, self.call.store.place, &error);
            return Ok(());
        }
        let is_first_write = nested.command.flags.contains(Flags::WRITE) && !mem::replace(&mut self.has_written, true);
        if is_first_write && self.ticket.as_ref().is_some_and(|ticket| !ticket.may_write()) {
            return Err(self.killed());
        }
        self.reply.version = version;
        self.call.run_nested(nested, self.reply);
        Ok(())
    }
}

impl Host for Run<'_, '_> {
    fn command(&mut self, args: &[&[u8]], version: Version, to: &mut Vec<u8>) -> Result<(), Abort> {
        self.commands += 1;
        if self.commands > UNTIMED_COMMANDS {
            self.tick()?;
        }
        match self.check(args) {
            Ok(nested) => {
                while let Err(Busy) = self.call.try_to_extend(&nested.keys, nested.reach) {
                    self.stop(Stop::Blocked)?;
                }
                self.run_locked(&nested, version)?;
            }
            Err(error) => report(self.reply, self.call.store.place, &error),
        }
        if self.reply.has_overflowed() {
            self.reply.move_to(to);
            self.reply.error(b"OOM the command's reply is larger than lua-script-memory-limit");
        }
        self.reply.move_to(to);
        Ok(())
    }

    fn tick(&mut self) -> Result<(), Abort> {
        if self.call.lane().is_tired() { self.stop(Stop::Tired) } else { Ok(()) }
    }

    fn may_run(&self, args: &[&[u8]]) -> Option<bool> {
        let (command, login) = (self.call.service.table.find_for(args)?, &self.call.client.login);
        Some(!login.is_restricted() || (command.accepts(args.len()) && login.check(command, args).is_ok()))
    }
}
