//! One run of a library's function, and all that it may call meanwhile.

use std::ffi::{c_char, c_int, c_void};

use almandine_core::Access;
use almandine_protocol::{Call, CommandError, Outcome, Plan, Procedure, Reply, Transactional, Value};

use super::{Entry, Registry};

/// `almandine_bytes`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Bytes(*const u8, usize);

impl Bytes {
    pub fn of(bytes: &[u8]) -> Self {
        Self(bytes.as_ptr(), bytes.len())
    }

    /// # Safety
    ///
    /// It must be so many bytes, for all of `'a`.
    unsafe fn get<'a>(self) -> &'a [u8] {
        // SAFETY: the caller's promise.
        if self.1 == 0 { &[] } else { unsafe { std::slice::from_raw_parts(self.0, self.1) } }
    }
}

/// `almandine_value`.
#[repr(C)]
struct Foreign {
    kind: u32,
    integer: i64,
    number: f64,
    bytes: Bytes,
    items: *const Foreign,
    count: usize,
}

/// It points into what `value` owns, and into `lists`.
fn foreign(value: &Value, lists: &mut Vec<Vec<Foreign>>) -> Foreign {
    let of =
        |kind: u32| Foreign { kind, integer: 0, number: 0.0, bytes: Bytes::of(b""), items: std::ptr::null(), count: 0 };
    let mut list = |kind: u32, items: &mut dyn Iterator<Item = &Value>| {
        let items: Vec<Foreign> = items.map(|item| foreign(item, lists)).collect();
        let own = Foreign { items: items.as_ptr(), count: items.len(), ..of(kind) };
        lists.push(items);
        own
    };
    match value {
        Value::Status(text) => Foreign { bytes: Bytes::of(text.as_bytes()), ..of(1) },
        Value::Error(text) => Foreign { bytes: Bytes::of(text.as_bytes()), ..of(2) },
        Value::Integer(integer) => Foreign { integer: *integer, ..of(3) },
        Value::Boolean(truth) => Foreign { integer: (*truth).into(), ..of(3) },
        Value::Double(number) => Foreign { number: *number, ..of(4) },
        Value::Bytes(bytes) => Foreign { bytes: Bytes::of(bytes), ..of(5) },
        Value::Array(items) => list(6, &mut items.iter()),
        Value::Map(pairs) => list(7, &mut pairs.iter().flat_map(|(name, value)| [name, value])),
        _ => of(0),
    }
}

/// What a function runs in.
trait Stage {
    fn command(&mut self, arguments: &[&[u8]]) -> Result<Value, CommandError>;

    fn reply(&mut self) -> Option<&mut Reply> {
        None
    }

    /// False if it is too late for that.
    fn lock(&mut self, _key: &[u8], _access: Access) -> bool {
        false
    }
}

impl Stage for Call<'_> {
    fn command(&mut self, arguments: &[&[u8]]) -> Result<Value, CommandError> {
        self.command(arguments)
    }

    fn reply(&mut self) -> Option<&mut Reply> {
        Some(self.reply)
    }
}

impl Stage for Procedure<'_> {
    fn command(&mut self, arguments: &[&[u8]]) -> Result<Value, CommandError> {
        self.command(arguments)
    }

    fn reply(&mut self) -> Option<&mut Reply> {
        Some(self.reply())
    }
}

impl Stage for Plan<'_, '_> {
    fn command(&mut self, arguments: &[&[u8]]) -> Result<Value, CommandError> {
        self.command(arguments)
    }

    fn lock(&mut self, key: &[u8], access: Access) -> bool {
        self.lock(key, access);
        true
    }
}

/// `almandine_call`.
pub struct Frame<'a> {
    stage: &'a mut dyn Stage,
    arguments: Vec<Bytes>,
    scratch: *mut Scratch,
    /// All that the function has been given pointers into.
    values: Vec<Value>,
    lists: Vec<Vec<Foreign>>,
    outcome: Outcome,
}

impl Frame<'_> {
    fn fail(&mut self, message: impl Into<String>) {
        if self.outcome.is_ok() {
            self.outcome = Err(CommandError::new(message));
        }
    }

    fn reply(&mut self, write: impl FnOnce(&mut Reply)) {
        match self.stage.reply() {
            Some(reply) => write(reply),
            None => self.fail("ERR the module has replied in `prepare`"),
        }
    }
}

pub type Function = unsafe extern "C" fn(&mut Frame<'_>, *mut c_void);

/// A command's context.
pub struct Functions {
    pub prepare: Option<Function>,
    pub main: Function,
    pub finalize: Option<Function>,
    /// An address, which only the library uses.
    pub data: usize,
}

#[derive(Default)]
#[repr(C)]
pub struct Scratch([u64; 32]);

impl Scratch {
    fn run(
        &mut self,
        functions: Option<&Functions>,
        phase: fn(&Functions) -> Option<Function>,
        arguments: &[&[u8]],
        stage: &mut dyn Stage,
    ) -> Outcome {
        let functions = functions.expect("a library's command has its functions");
        let Some(function) = phase(functions) else { return Ok(()) };
        let arguments = arguments.iter().copied().map(Bytes::of).collect();
        let mut frame =
            Frame { stage, arguments, scratch: self, values: Vec::new(), lists: Vec::new(), outcome: Ok(()) };
        // SAFETY: the library has given this function with this data, and is never closed.
        unsafe { function(&mut frame, std::ptr::with_exposed_provenance_mut(functions.data)) };
        frame.outcome
    }
}

impl Transactional for Scratch {
    fn prepare(plan: &mut Plan<'_, '_>) -> Result<Self, CommandError> {
        let mut scratch = Self::default();
        scratch.run(plan.context(), |functions| functions.prepare, plan.args, plan).map(|()| scratch)
    }

    fn main(&mut self, call: &mut Call<'_>) -> Outcome {
        self.run(call.context(), |functions| Some(functions.main), call.args, call)
    }

    fn finalize(mut self, procedure: &mut Procedure<'_>) -> Outcome {
        self.run(procedure.context(), |functions| functions.finalize, procedure.args, procedure)
    }
}

pub fn run_command(call: &mut Call<'_>) -> Outcome {
    Scratch::default().main(call)
}

pub fn run_procedure(procedure: &mut Procedure<'_>) -> Outcome {
    Scratch::default().run(procedure.context(), |functions| Some(functions.main), procedure.args, procedure)
}

/// `almandine_api`.
#[repr(C)]
pub struct Api {
    size: usize,
    name: unsafe extern "C" fn(&mut Registry, *const c_char, u32),
    add: unsafe extern "C" fn(&mut Registry, &Entry),
    arguments: unsafe extern "C" fn(&mut Frame<'_>, *mut usize) -> *const Bytes,
    scratch: extern "C" fn(&mut Frame<'_>) -> *mut c_void,
    command: unsafe extern "C" fn(&mut Frame<'_>, *const Bytes, usize) -> *const Foreign,
    lock: unsafe extern "C" fn(&mut Frame<'_>, Bytes, c_int),
    fail: unsafe extern "C" fn(&mut Frame<'_>, Bytes),
    reply_null: extern "C" fn(&mut Frame<'_>),
    reply_status: unsafe extern "C" fn(&mut Frame<'_>, Bytes),
    reply_integer: extern "C" fn(&mut Frame<'_>, i64),
    reply_double: extern "C" fn(&mut Frame<'_>, f64),
    reply_string: unsafe extern "C" fn(&mut Frame<'_>, Bytes),
    reply_array: extern "C" fn(&mut Frame<'_>, usize),
    reply_map: extern "C" fn(&mut Frame<'_>, usize),
}

pub static API: Api = Api {
    size: size_of::<Api>(),
    name: super::name,
    add: super::add,
    arguments,
    scratch,
    command,
    lock,
    fail,
    reply_null,
    reply_status,
    reply_integer,
    reply_double,
    reply_string,
    reply_array,
    reply_map,
};

unsafe extern "C" fn arguments(frame: &mut Frame<'_>, count: *mut usize) -> *const Bytes {
    // SAFETY: the header asks for a place to write to.
    unsafe { count.write(frame.arguments.len()) };
    frame.arguments.as_ptr()
}

extern "C" fn scratch(frame: &mut Frame<'_>) -> *mut c_void {
    frame.scratch.cast()
}

unsafe extern "C" fn command(frame: &mut Frame<'_>, arguments: *const Bytes, count: usize) -> *const Foreign {
    // SAFETY: the header asks for so many strings.
    let arguments: Vec<&[u8]> = (0..count).map(|at| unsafe { arguments.add(at).read().get() }).collect();
    frame.values.push(frame.stage.command(&arguments).unwrap_or_else(|error| Value::Error(error.to_string())));
    let own = vec![foreign(&frame.values[frame.values.len() - 1], &mut frame.lists)];
    let pointer = own.as_ptr();
    frame.lists.push(own);
    pointer
}

unsafe extern "C" fn lock(frame: &mut Frame<'_>, key: Bytes, writes: c_int) {
    // SAFETY: the header asks for a string.
    if !frame.stage.lock(unsafe { key.get() }, if writes != 0 { Access::Write } else { Access::Read }) {
        frame.fail("ERR the module has asked for a lock outside `prepare`");
    }
}

unsafe extern "C" fn fail(frame: &mut Frame<'_>, message: Bytes) {
    // SAFETY: the header asks for a string.
    frame.fail(String::from_utf8_lossy(unsafe { message.get() }));
}

extern "C" fn reply_null(frame: &mut Frame<'_>) {
    frame.reply(Reply::null);
}

unsafe extern "C" fn reply_status(frame: &mut Frame<'_>, status: Bytes) {
    // SAFETY: the header asks for a string.
    frame.reply(|reply| reply.simple(&String::from_utf8_lossy(unsafe { status.get() })));
}

extern "C" fn reply_integer(frame: &mut Frame<'_>, integer: i64) {
    frame.reply(|reply| reply.integer(integer));
}

extern "C" fn reply_double(frame: &mut Frame<'_>, number: f64) {
    frame.reply(|reply| reply.double(number));
}

unsafe extern "C" fn reply_string(frame: &mut Frame<'_>, string: Bytes) {
    // SAFETY: the header asks for a string.
    frame.reply(|reply| reply.bulk(unsafe { string.get() }));
}

extern "C" fn reply_array(frame: &mut Frame<'_>, count: usize) {
    frame.reply(|reply| reply.array(count));
}

extern "C" fn reply_map(frame: &mut Frame<'_>, pairs: usize) {
    frame.reply(|reply| reply.map(pairs));
}
