//! One lane's Lua, and what it has compiled.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::library::{self, Function, Libraries, Library};
use super::lua::{Abort, Code, Engine, Host};
use super::{Script, ScriptFlags, Sha};
use crate::dispatch::{Call, CommandError};
use crate::lane::{Aside, Stop};
use crate::resp::{Reply, Version};

/// The code of a library, which only registers its functions, may run for so long.
const LOADING_TIME: Duration = Duration::from_millis(500);

type Compiled = (Function, Code);
/// A library's source, and its functions.
type Loaded = (Arc<[u8]>, Rc<[Compiled]>);

pub struct Interpreter {
    pub(super) lua: Engine,
    /// For a script's commands.
    pub(super) reply: Reply,
    scripts: HashMap<Sha, (Arc<Script>, Code)>,
    /// The one of those that was asked for last.
    recent: Option<(Arc<Script>, Code)>,
    /// How many it had after it last forgot those that have left the cache.
    kept_scripts: usize,
    /// By name.
    libraries: HashMap<Vec<u8>, Loaded>,
    /// By the name that a client has called them, as of one version of the annex.
    functions: HashMap<Vec<u8>, (ScriptFlags, Code)>,
    annex_version: u64,
}

impl Interpreter {
    /// Lets `work` use the one of the lane that `call` runs in.
    #[inline]
    pub fn with<T>(
        call: &mut Call<'_>,
        work: impl FnOnce(&mut Call<'_>, &mut Self) -> Result<T, CommandError>,
    ) -> Result<T, CommandError> {
        let mut own = call.lane().interpreter.borrow_mut();
        let interpreter = match &mut *own {
            Some(interpreter) => interpreter,
            None => own.insert(Self::new()?),
        };
        work(call, interpreter)
    }

    #[cold]
    fn new() -> Result<Self, CommandError> {
        let (reply, scripts, recent, libraries, functions) = Default::default();
        Ok(Self {
            lua: Engine::new()?,
            reply,
            scripts,
            recent,
            kept_scripts: 0,
            libraries,
            functions,
            annex_version: 0,
        })
    }

    /// The script with this hash. If the server lacks it, it is made of `source`.
    #[inline]
    pub fn script(
        &mut self,
        call: &Call<'_>,
        sha: Sha,
        source: Option<&[u8]>,
    ) -> Result<(&Script, Code), CommandError> {
        let is_wanted = |(script, _): &(Arc<Script>, Code)| script.sha == sha && !script.is_dropped();
        if !self.recent.as_ref().is_some_and(is_wanted) {
            self.recent = self.scripts.get(&sha).filter(|known| is_wanted(known)).cloned();
        }
        if self.recent.is_none() {
            self.recent = Some(self.compile(call, sha, source)?);
        }
        let (script, code) = self.recent.as_ref().expect("it has just been set");
        script.note_use();
        Ok((script, code.clone()))
    }

    #[cold]
    fn compile(
        &mut self,
        call: &Call<'_>,
        sha: Sha,
        source: Option<&[u8]>,
    ) -> Result<(Arc<Script>, Code), CommandError> {
        if self.scripts.len() >= 2 * self.kept_scripts || self.lua.is_crowded(call.limits.script_bytes) {
            self.scripts.retain(|_, (script, _)| !script.is_dropped());
            self.kept_scripts = self.scripts.len();
            self.lua.forget_dropped();
        }
        let (cache, most_bytes) = (&call.service.scripts.cache, call.limits.script_bytes);
        let compiled = match cache.get(&sha) {
            Some(script) => (Arc::clone(&script), self.lua.compile_script(script.code(), most_bytes)?),
            None => {
                let script = Script::new(sha, source.ok_or(CommandError::NO_SCRIPT)?, &call.service.table)?;
                let code = self.lua.compile_script(script.code(), most_bytes)?;
                (cache.add(script, most_bytes)?, code)
            }
        };
        self.scripts.insert(sha, compiled.clone());
        Ok(compiled)
    }

    /// Runs a library's code, to see what it registers.
    pub fn load(&mut self, call: &Call<'_>, source: Arc<[u8]>) -> Result<Library, CommandError> {
        let (name, functions) = self.register(call, &source)?;
        Ok(Library { name, source, functions: functions.into_iter().map(|(function, _)| function).collect() })
    }

    fn register(&mut self, call: &Call<'_>, source: &[u8]) -> Result<(Vec<u8>, Vec<Compiled>), CommandError> {
        let (name, code) = library::split(source)?;
        let mut loading = Loading { call, aside: call.lane(), began: Instant::now() };
        self.lua.forget_dropped();
        let functions = self.lua.register(&name, code, call.limits.script_bytes, &mut loading)?;
        Ok((name, functions))
    }

    #[inline]
    pub fn function(&mut self, call: &Call<'_>, name: &[u8]) -> Result<(ScriptFlags, Code), CommandError> {
        let is_current = self.annex_version == call.service.store.annex_version();
        self.functions.get(name).filter(|_| is_current).cloned().map_or_else(|| self.find_function(call, name), Ok)
    }

    #[cold]
    fn find_function(&mut self, call: &Call<'_>, name: &[u8]) -> Result<(ScriptFlags, Code), CommandError> {
        const NOT_FOUND: CommandError = CommandError::Fixed("ERR Function not found");
        /// A name has as many spellings as a client cares to try.
        const SPELLINGS: usize = 4096;
        let (version, all) = (call.service.store.annex_version(), Libraries(call.service.store.annex()));
        if version != self.annex_version || self.functions.len() >= SPELLINGS {
            self.functions.clear();
            self.libraries.retain(|name, (source, _)| all.source(name).is_some_and(|own| Arc::ptr_eq(own, source)));
            self.annex_version = version;
        }
        let wanted = all.function(name).ok_or(NOT_FOUND)?;
        if !self.libraries.contains_key(&wanted.library) {
            let source = all.source(&wanted.library).ok_or(NOT_FOUND)?;
            let (name, functions) = self.register(call, source)?;
            self.libraries.insert(name, (Arc::clone(source), functions.into()));
        }
        let (_, functions) = self.libraries.get(&wanted.library).ok_or(NOT_FOUND)?;
        let (_, code) = functions.iter().find(|(function, _)| function.name == wanted.name).ok_or(NOT_FOUND)?;
        self.functions.insert(name.into(), (wanted.flags, code.clone()));
        Ok((wanted.flags, code.clone()))
    }
}

struct Loading<'r, 'a> {
    call: &'r Call<'a>,
    aside: &'a Aside<'a>,
    began: Instant,
}

impl Host for Loading<'_, '_> {
    fn command(&mut self, _: &[&[u8]], _: Version, _: &mut Vec<u8>) -> Result<(), Abort> {
        Err(Abort("ERR a library runs no command while it is loaded"))
    }

    fn tick(&mut self) -> Result<(), Abort> {
        if self.aside.is_tired() {
            let stopped = Instant::now();
            self.aside.stop(Stop::Tired, Some(&self.call.store));
            self.began += stopped.elapsed();
        }
        if self.began.elapsed() < LOADING_TIME { Ok(()) } else { Err(Abort("ERR FUNCTION LOAD timeout")) }
    }

    fn may_run(&self, _: &[&[u8]]) -> Option<bool> {
        None
    }
}
