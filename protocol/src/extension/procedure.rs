//! Stored procedures: commands that take several steps, each under locks of its own.

use std::panic::{self, AssertUnwindSafe};

use almandine_core::{Access, Store, Watches};

use crate::cluster::Intent;
use crate::dispatch::{Call, Command, CommandError, Flags, Outcome, Reach};
use crate::resp::{Reply, Value};

/// Where a procedure's steps run.
pub trait Steps {
    /// Runs `body`, which locks first, until that is not `Busy`.
    fn step(&mut self, body: &mut dyn FnMut(&mut Call<'_>) -> Outcome) -> Outcome;

    fn reply(&mut self) -> &mut Reply;
}

/// Inside MULTI, all are parts of the one transaction.
impl Steps for Call<'_> {
    fn step(&mut self, body: &mut dyn FnMut(&mut Call<'_>) -> Outcome) -> Outcome {
        body(self)
    }

    fn reply(&mut self) -> &mut Reply {
        self.reply
    }
}

/// One run of a stored procedure. Each command that it runs is atomic, and other clients go on between them.
pub struct Procedure<'a> {
    /// The procedure's name is argument 0.
    pub args: &'a [&'a [u8]],
    command: &'static Command,
    steps: &'a mut dyn Steps,
}

impl Procedure<'_> {
    /// Runs any command that a script could, and returns its reply. An error reply is the `Err`.
    pub fn command(&mut self, args: &[&[u8]]) -> Result<Value, CommandError> {
        self.run_command(args, None)
    }

    /// Takes the procedure's one reply.
    pub fn reply(&mut self) -> &mut Reply {
        self.steps.reply()
    }

    /// As [`Call::context`].
    pub fn context<T: 'static>(&self) -> Option<&'static T> {
        self.command.context?.downcast_ref()
    }

    /// For a built-in command, which locks for itself.
    pub(crate) fn step(&mut self, body: &mut dyn FnMut(&mut Call<'_>) -> Outcome) -> Outcome {
        self.steps.step(body)
    }

    /// With `watches`, the command must only read, and its keys are added to them.
    fn run_command(&mut self, args: &[&[u8]], mut watches: Option<&mut Watches>) -> Result<Value, CommandError> {
        let mut value = Value::Null;
        self.steps.step(&mut |call| {
            let nested = call.nested_by_name(args)?;
            if watches.is_some() && nested.command.flags.contains(Flags::WRITE) {
                return Err(CommandError::Fixed("ERR a procedure may only read while it prepares"));
            }
            call.route_nested(nested.command, args, call.may_wait())?;
            call.admit_step(nested.command)?;
            call.lock(&nested.keys, nested.reach)?;
            let outcome = call.run_for_value(&nested);
            if let Some(watches) = watches.as_deref_mut().filter(|_| call.may_wait()) {
                let key = |at: usize| call.store.key(call.client.database, args[at]);
                nested.command.find_keys(args, |at, _| _ = call.store.watch(key(at), watches));
            }
            outcome.map(|reply| value = reply)
        })?;
        Ok(value)
    }
}

/// A stored procedure with a transaction in its middle. The value is what its three phases share.
pub trait Transactional: Sized + 'static {
    /// Says which keys to lock. It may read to find that out, and is run again if what it has read changes before they are locked.
    fn prepare(plan: &mut Plan<'_, '_>) -> Result<Self, CommandError>;

    /// Works on the locked keys, atomically, and replies.
    fn main(&mut self, call: &mut Call<'_>) -> Outcome;

    /// Runs once the keys are unlocked, if `main` has succeeded.
    fn finalize(self, _procedure: &mut Procedure<'_>) -> Outcome {
        Ok(())
    }
}

/// What a [`Transactional`] procedure is going to lock.
pub struct Plan<'p, 'a> {
    /// The procedure's name is argument 0.
    pub args: &'a [&'a [u8]],
    procedure: &'p mut Procedure<'a>,
    store: Store,
    keys: Vec<(Vec<u8>, Access)>,
    watches: Watches,
}

impl Plan<'_, '_> {
    /// Has the key locked for `main`, which runs only if the client has the right to it.
    pub fn lock(&mut self, key: &[u8], access: Access) {
        self.keys.push((key.into(), access));
    }

    /// Runs a command that only reads. Its keys are locked for reading too.
    pub fn command(&mut self, args: &[&[u8]]) -> Result<Value, CommandError> {
        self.procedure.run_command(args, Some(&mut self.watches))
    }

    /// As [`Call::context`].
    pub fn context<T: 'static>(&self) -> Option<&'static T> {
        self.procedure.context()
    }
}

impl Drop for Plan<'_, '_> {
    fn drop(&mut self) {
        self.store.unwatch(&mut self.watches);
    }
}

fn transact<T: Transactional>(procedure: &mut Procedure<'_>) -> Outcome {
    let mut store = None;
    procedure.steps.step(&mut |call| {
        store = Some(call.service.store.clone());
        Ok(())
    })?;
    let (store, args, command) = (store.expect("the step has run"), procedure.args, procedure.command);
    loop {
        let mut plan = Plan { args, procedure, store: store.clone(), keys: Vec::new(), watches: Watches::default() };
        let (mut state, mut is_current) = (T::prepare(&mut plan)?, false);
        let Plan { procedure: Procedure { steps, .. }, keys, watches, .. } = &mut plan;
        let mut locks =
            Vec::from_iter(keys.iter().map(|(key, access)| (store.key(Default::default(), key).hash(), *access)));
        locks.extend(watches.hashes().map(|hash| (hash, Access::Read)));
        steps.step(&mut |call| {
            call.client.login.refresh(&call.service.acl);
            call.permit_keys(keys)?;
            let writes = keys.iter().any(|&(_, access)| access == Access::Write);
            let mut intent = if writes { Intent::WRITES | Intent::MAY_WRITE } else { Intent::empty() };
            intent.set(Intent::UNDERWAY, !call.may_wait());
            call.route_names(&|found| keys.iter().for_each(|(key, _)| found(key)), intent)?;
            call.admit_step(command)?;
            call.lock(&locks, Reach::Keys)?;
            is_current = call.store.end_watches(watches);
            if is_current { state.main(call) } else { Ok(()) }
        })?;
        drop(plan);
        if is_current {
            return state.finalize(procedure);
        }
    }
}

impl Command {
    /// A stored procedure with no transaction. `name` and `arity` are as for [`new`](Self::new), and it has no
    /// [keys](Self::keys) to name.
    pub const fn procedure(name: &'static str, arity: i32, run: fn(&mut Procedure<'_>) -> Outcome) -> Self {
        Self { procedure: Some(run), ..Self::new(name, arity, |call| start_procedure(call, call.command, 0)).in_lane() }
    }

    /// A stored procedure with a transaction.
    pub const fn transaction<T: Transactional>(name: &'static str, arity: i32) -> Self {
        Self::procedure(name, arity, transact::<T>)
    }
}

/// Has the procedure run, whose name is the argument at `start`.
pub fn start_procedure(call: &mut Call<'_>, command: &'static Command, start: usize) -> Outcome {
    if call.may_wait() {
        call.lane().procedure.set(Some((command, start)));
        return Ok(());
    }
    (call.command, call.args) = (command, &call.args[start..]);
    run_procedure(command, call.args, call)
}

pub fn run_procedure(command: &'static Command, args: &[&[u8]], steps: &mut dyn Steps) -> Outcome {
    let (run, mark) = (command.procedure.expect("it is a procedure"), steps.reply().mark());
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| run(&mut Procedure { args, command, steps })));
    super::judge(command, outcome, steps.reply(), mark)
}
