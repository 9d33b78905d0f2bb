//! Lua 5.1 as Redis has it: the sandbox, the libraries, and the conversions to and from RESP.
//!
//! Lua runs on a stack of its own. When a script wants anything of the server, that stack is suspended, and the caller of
//! [`Engine::run`] answers. So the server's side stays in plain borrows, and may itself be suspended meanwhile.
//!
//! Lua code, the hook included, runs only on that stack. On the caller's side, tables are read and written raw.

mod bit;
mod convert;
mod errors;
mod json;
mod msgpack;
mod operands;
mod packing;
mod redis;
mod registration;

use std::cell::Cell;
use std::rc::Rc;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, Yielder};
use errors::{Failure, unexpected};
use mlua::{
    Function, HookTriggers, Lua, LuaOptions, LuaString, MultiValue, RegistryKey, StdLib, Table, Value, VmState,
};
use registration::Registrations;

use super::library;
use crate::dispatch::{CommandError, Outcome};
use crate::resp::{Reply, Version, Words};

/// Of address space. Only what is used takes memory.
const STACK_BYTES: usize = 32 << 20;

/// The server has a look after so many instructions.
const TICK_INSTRUCTIONS: u32 = 2000;

/// An engine that has this much garbage after a run collects it.
const IDLE_GARBAGE_BYTES: usize = 8 << 20;

/// The error that ends a script, whatever it tries to catch.
#[derive(Clone, Copy)]
pub struct Abort(pub &'static str);

/// The server, as a script sees it.
pub trait Host {
    /// Runs a command, which has a name, and puts its reply into `reply`.
    fn command(&mut self, args: &[&[u8]], version: Version, reply: &mut Vec<u8>) -> Result<(), Abort>;

    /// The script has run for some microseconds more.
    fn tick(&mut self) -> Result<(), Abort>;

    /// Whether the client has the right to a request. `None` if that names no command.
    fn may_run(&self, args: &[&[u8]]) -> Option<bool>;
}

/// A compiled script or function.
#[derive(Clone)]
pub struct Code(Rc<RegistryKey>);

pub struct Inputs<'a> {
    pub keys: &'a [&'a [u8]],
    pub arguments: &'a [&'a [u8]],
    /// As KEYS and ARGV, and not as a function's two parameters.
    pub are_globals: bool,
}

/// What Lua's stack is suspended for.
enum Question {
    Call(MultiValue),
    ProtectedCall(MultiValue),
    MayRun(MultiValue),
    Tick,
    Ready(mlua::Result<Entries>),
    Done(mlua::Result<(bool, Value)>),
}

enum Order {
    Enter(Entry, Function, Value, Value),
    Answer(mlua::Result<Value>),
}

#[derive(Clone, Copy)]
enum Entry {
    Script,
    Function,
    Library,
}

/// What the sandbox gives back.
#[derive(Clone)]
struct Entries {
    environment: Table,
    by_entry: [Function; 3],
}

/// What the libraries keep for the length of a run.
#[derive(Default)]
struct Settings {
    version: Cell<Version>,
    /// What Lua may take, and so what a library may build for it.
    memory_bytes: Cell<usize>,
    json: Rc<Cell<json::Options>>,
    registrations: Registrations,
}

pub struct Engine {
    /// First, so that it is gone before `lua`.
    stack: Coroutine<Order, Question, ()>,
    lua: Lua,
    environment: Table,
    names: convert::Names,
    settings: Rc<Settings>,
    words: Words,
    reply: Vec<u8>,
    /// What Lua held after it last collected all its garbage for us.
    live_bytes: usize,
}

impl Engine {
    pub fn new() -> Result<Self, CommandError> {
        let libraries = StdLib::TABLE | StdLib::STRING | StdLib::MATH;
        let lua = Lua::new_with(libraries, LuaOptions::new()).map_err(unexpected)?;
        let stack = DefaultStack::new(STACK_BYTES)
            .map_err(|error| CommandError::new(format!("OOM no stack for a script: {error}")))?;
        let settings = Rc::<Settings>::default();
        let (own_lua, own_settings) = (lua.clone(), Rc::clone(&settings));
        let mut stack = Coroutine::with_stack(stack, move |yielder, _| serve(&own_lua, &own_settings, yielder));
        let Some(Question::Ready(entries)) = stack.resume(Order::Answer(Ok(Value::Nil))).as_yield() else {
            unreachable!("it begins with that")
        };
        let (environment, names) =
            (entries.map_err(unexpected)?.environment, convert::Names::new(&lua).map_err(unexpected)?);
        let (words, reply, live_bytes) = Default::default();
        Ok(Self { stack, lua, environment, names, settings, words, reply, live_bytes })
    }

    /// 0 is no limit. With none, mlua need not guard each call against a lack of memory.
    #[inline]
    fn limit(&self, bytes: usize) {
        self.lua.set_memory_limit(bytes).expect("the state has mlua's allocator");
    }

    fn compile(
        &mut self,
        name: &str,
        code: &[u8],
        memory_bytes: usize,
        complaint: &str,
    ) -> Result<Function, CommandError> {
        self.collect_if_crowded(memory_bytes);
        // After a space, bytecode is only bad text.
        let chunk = self.lua.load([b" ", code].concat()).set_name(name).set_environment(self.environment.clone());
        self.limit(memory_bytes);
        let compiled = chunk.into_function();
        self.limit(0);
        compiled.map_err(|error| match error {
            mlua::Error::SyntaxError { message, .. } => {
                CommandError::new(format!("ERR Error compiling {complaint}: {message}"))
            }
            error => unexpected(error),
        })
    }

    fn keep(&self, function: Function) -> Result<Code, CommandError> {
        self.lua.create_registry_value(function).map(|key| Code(Rc::new(key))).map_err(unexpected)
    }

    pub fn compile_script(&mut self, code: &[u8], memory_bytes: usize) -> Result<Code, CommandError> {
        let function = self.compile("@user_script", code, memory_bytes, "script (new function)")?;
        self.keep(function)
    }

    /// Lets go of the code that nobody holds any more.
    pub fn forget_dropped(&self) {
        self.lua.expire_registry_values();
    }

    pub fn is_crowded(&self, memory_bytes: usize) -> bool {
        self.lua.used_memory() > memory_bytes / 4
    }

    /// Runs a library's code, and returns the functions that it registers.
    pub fn register(
        &mut self,
        library: &[u8],
        code: &[u8],
        memory_bytes: usize,
        host: &mut dyn Host,
    ) -> Result<Vec<(library::Function, Code)>, CommandError> {
        let body = self.compile("@user_function", code, memory_bytes, "function")?;
        self.settings.registrations.open(library);
        let outcome = self.enter(Order::Enter(Entry::Library, body, Value::Nil, Value::Nil), memory_bytes, host);
        let registered = self.settings.registrations.close();
        outcome.map_err(|failure| CommandError::quoting("ERR Error registering functions: ", &failure.message, ""))?;
        registered
    }

    /// Whatever comes of it is for [`reply_with`](Self::reply_with).
    #[inline]
    pub fn run(
        &mut self,
        code: &Code,
        inputs: Inputs<'_>,
        memory_bytes: usize,
        host: &mut dyn Host,
    ) -> Result<Value, Failure> {
        let Inputs { keys, arguments, are_globals } = inputs;
        if keys.iter().chain(arguments).map(|word| word.len() + 48).sum::<usize>() > memory_bytes {
            return Err(Failure::out_of_memory());
        }
        let list = |words: &[&[u8]]| self.lua.create_sequence_from(words.iter().map(LuaString::wrap)).map(Value::Table);
        let entry = if are_globals { Entry::Script } else { Entry::Function };
        self.enter(
            Order::Enter(entry, self.lua.registry_value(&code.0)?, list(keys)?, list(arguments)?),
            memory_bytes,
            host,
        )
    }

    pub fn reply_with(&mut self, result: Result<Value, Failure>, reply: &mut Reply) -> Outcome {
        let (version, most_bytes) = (self.settings.version.get(), self.settings.memory_bytes.get());
        let written = result.and_then(|value| Ok(convert::write(&self.names, &value, version, most_bytes, reply)?));
        if self.lua.used_memory() > 2 * self.live_bytes + IDLE_GARBAGE_BYTES || self.is_crowded(most_bytes) {
            self.collect();
        }
        written.map_err(Failure::into_error)
    }

    fn enter(&mut self, mut order: Order, memory_bytes: usize, host: &mut dyn Host) -> Result<Value, Failure> {
        self.settings.version.set(Version::Resp2);
        self.settings.memory_bytes.set(memory_bytes);
        self.settings.json.take();
        let mut abort = None;
        loop {
            self.collect_if_crowded(memory_bytes);
            self.limit(memory_bytes);
            let question = self.stack.resume(order).as_yield().expect("Lua waits for its next order");
            self.limit(0);
            let answer = match question {
                Question::Done(outcome) => {
                    if self.reply.capacity() > 64 << 10 {
                        self.reply = Vec::new();
                    }
                    return errors::judge(outcome, abort);
                }
                _ if abort.is_some() => Ok(Ok(Value::Nil)),
                Question::Tick => host.tick().map(|()| Ok(Value::Nil)),
                Question::Call(arguments) => self.command(arguments, false, host),
                Question::ProtectedCall(arguments) => self.command(arguments, true, host),
                Question::MayRun(arguments) => Ok(redis::check_command(arguments, memory_bytes, host)),
                Question::Ready(_) => unreachable!("that comes once"),
            };
            abort = abort.or(answer.as_ref().err().copied());
            order = Order::Answer(match abort {
                Some(Abort(message)) => Err(errors::reply(message)),
                None => answer.unwrap_or(Ok(Value::Nil)),
            });
        }
    }

    fn command(
        &mut self,
        arguments: MultiValue,
        is_protected: bool,
        host: &mut dyn Host,
    ) -> Result<mlua::Result<Value>, Abort> {
        let complaint = convert::spell(arguments, self.settings.memory_bytes.get(), &mut self.words);
        let ran = match complaint {
            Ok(()) => host.command(&self.words.list(), self.settings.version.get(), &mut self.reply),
            Err(message) => {
                self.reply = format!("-{message}\r\n").into();
                Ok(())
            }
        };
        self.words.clear();
        ran?;
        Ok(match self.reply.strip_prefix(b"-").filter(|_| !is_protected) {
            Some(line) => Err(errors::reply(&line[..line.len() - 2])),
            None => convert::read(&self.lua, &self.names, &mut &self.reply[..], &self.settings),
        })
    }

    /// Lua 5.1 does not collect before it gives up for want of memory.
    #[inline]
    fn collect_if_crowded(&mut self, memory_bytes: usize) {
        if self.lua.used_memory() > (memory_bytes / 2).max(self.live_bytes + memory_bytes / 8) {
            self.collect();
        }
    }

    #[cold]
    fn collect(&mut self) {
        let _ = self.lua.gc_collect();
        self.live_bytes = self.lua.used_memory();
    }
}

/// The whole life of Lua's stack.
fn serve(lua: &Lua, settings: &Rc<Settings>, yielder: &Yielder<Order, Question>) {
    let ask = |question: Question| match yielder.suspend(question) {
        Order::Answer(answer) => answer,
        Order::Enter(..) => unreachable!("a question gets an answer"),
    };
    let failed = lua.scope(|scope| -> mlua::Result<()> {
        let (host, server, libraries) = (errors::functions(lua)?, redis::table(lua, settings)?, lua.create_table()?);
        server.raw_set("call", scope.create_function(|_, arguments| ask(Question::Call(arguments)))?)?;
        server.raw_set("pcall", scope.create_function(|_, arguments| ask(Question::ProtectedCall(arguments)))?)?;
        server.raw_set("acl_check_cmd", scope.create_function(|_, arguments| ask(Question::MayRun(arguments)))?)?;
        let tick = scope.create_function(|_, ()| ask(Question::Tick))?;
        host.raw_set("tick", &tick)?;
        host.raw_set("register_function", registration::function(lua, settings)?)?;
        redis::add_chance_and_time(lua, &host)?;
        libraries.raw_set("redis", server)?;
        libraries.raw_set("bit", bit::table(lua)?)?;
        libraries.raw_set("cjson", json::table(lua, settings, &settings.json)?)?;
        libraries.raw_set("cmsgpack", msgpack::table(lua, settings)?)?;
        libraries.raw_set("struct", packing::table(lua, settings)?)?;

        let found: Table = lua.load(include_str!("sandbox.lua")).set_name(errors::SANDBOX).call((host, libraries))?;
        let by_entry = [found.raw_get("script")?, found.raw_get("function")?, found.raw_get("library")?];
        let entries = Entries { environment: found.raw_get("environment")?, by_entry };
        let triggers = HookTriggers::new().every_nth_instruction(TICK_INSTRUCTIONS);
        lua.set_global_hook(triggers, move |_, _| tick.call(()).map(|()| VmState::Continue))?;

        let mut order = yielder.suspend(Question::Ready(Ok(entries.clone())));
        while let Order::Enter(entry, body, keys, arguments) = order {
            order = yielder.suspend(Question::Done(entries.by_entry[entry as usize].call((body, keys, arguments))));
        }
        Ok(())
    });
    if let Err(error) = failed {
        yielder.suspend(Question::Ready(Err(error)));
    }
}
