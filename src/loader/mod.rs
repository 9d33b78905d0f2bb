//! Modules in shared libraries, behind `include/almandine.h`.
//!
//! A library is trusted to keep that header's rules: every `unsafe` here rests on them. It is never closed, since a request may
//! still be on its way to one of its functions.
#![allow(unsafe_code)]

mod call;

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;

use almandine_protocol::{Command, Flags, KeyFlags, KeySpec, Module};
use call::{API, Api, Bytes, Function, Functions};
use libloading::Library;

const INTERFACE: u32 = 1;
const WRITES: u32 = 1;

type Init = unsafe extern "C" fn(&'static Api, &mut Registry, *const Bytes, usize) -> c_int;

/// `almandine_command`.
#[repr(C)]
pub struct Entry {
    kind: u32,
    flags: u32,
    name: *const c_char,
    summary: *const c_char,
    arity: i32,
    first_key: u32,
    key_step: u32,
    phases: [Option<Function>; 3],
    data: *mut c_void,
}

/// `almandine_module`.
#[derive(Default)]
pub struct Registry {
    name: Option<(&'static str, u32)>,
    commands: Vec<Result<Command, String>>,
}

/// # Safety
///
/// `text` is null, or ends in a NUL.
unsafe fn kept(text: *const c_char) -> &'static str {
    // SAFETY: the caller's promise.
    if text.is_null() { "" } else { unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned().leak() }
}

unsafe extern "C" fn name(registry: &mut Registry, name: *const c_char, version: u32) {
    // SAFETY: the header asks for a C string.
    registry.name = Some((unsafe { kept(name) }, version));
}

unsafe extern "C" fn add(registry: &mut Registry, entry: &Entry) {
    // SAFETY: the header asks for C strings.
    let [name, summary] = [entry.name, entry.summary].map(|text| unsafe { kept(text) });
    registry.commands.push(
        command(name, entry)
            .map(|command| command.summary(summary))
            .map_err(|why| format!("its command {name:?} {why}")),
    );
}

fn command(name: &'static str, entry: &Entry) -> Result<Command, &'static str> {
    let &Entry { kind, flags, arity, first_key, key_step, phases: [prepare, main, finalize], data, .. } = entry;
    let (first, writes) = (first_key as usize, flags & WRITES != 0);
    let command = match kind {
        _ if flags & !WRITES != 0 => return Err("has unknown flags"),
        _ if first_key >= arity.unsigned_abs() => {
            return Err("has an arity that leaves no room for its name and its key");
        }
        0 if first == 0 => Command::new(name, arity, call::run_command),
        0 => {
            let spec = KeySpec::at(
                first,
                if writes {
                    &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE]
                } else {
                    &[KeyFlags::RO, KeyFlags::ACCESS]
                },
            );
            let spec = if key_step == 0 { spec } else { spec.and_every(key_step as usize) };
            Command::new(name, arity, call::run_command).keys(vec![spec].leak())
        }
        1 => Command::procedure(name, arity, call::run_procedure),
        2 if prepare.is_some() => Command::transaction::<call::Scratch>(name, arity),
        2 => return Err("has no `prepare`"),
        _ => return Err("is of an unknown kind"),
    };
    let functions = Functions { prepare, main: main.ok_or("has no `main`")?, finalize, data: data.expose_provenance() };
    let flags: &[Flags] = if writes { &[Flags::WRITE, Flags::DENYOOM] } else { &[Flags::READONLY] };
    Ok(command.flags(flags).context(Box::leak(Box::new(functions))))
}

/// Runs the library's code.
pub fn open(path: &[u8], arguments: &[&[u8]]) -> Result<Module, String> {
    // With no slash in its name, it would be looked for among the system's libraries.
    let absolute = std::path::absolute(OsStr::from_bytes(path)).map_err(|error| error.to_string())?;
    let explain = |error: libloading::Error| {
        std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string)
    };
    // SAFETY: whoever has named the library vouches for its initialisers.
    let library = unsafe { Library::new(absolute) }.map_err(explain)?;
    // SAFETY: the header gives the symbol this type, and the library is open.
    let interface = unsafe { library.get::<*const u32>("almandine_module_interface").map(|symbol| symbol.read()) };
    match interface {
        Ok(INTERFACE) => {}
        Ok(other) => return Err(format!("it is built for interface {other}, and this server has {INTERFACE}")),
        Err(_) => return Err("it has no almandine_module_interface, so it is no module of Almandine's".into()),
    }
    let (library, mut registry) = (Box::leak(Box::new(library)), Registry::default());
    let words: Vec<Bytes> = arguments.iter().copied().map(Bytes::of).collect();
    // SAFETY: the header of this version gives the function this type, and all that it gets outlasts the call.
    let status = unsafe {
        library.get::<Init>("almandine_module_init").map_err(explain)?(&API, &mut registry, words.as_ptr(), words.len())
    };
    if status != 0 {
        return Err(format!("its almandine_module_init has returned {status}"));
    }
    let (name, version) = registry.name.filter(|(name, _)| !name.is_empty()).ok_or("it has not named itself")?;
    let module = Module::new(name, version).from_library(path, arguments);
    registry.commands.into_iter().try_fold(module, |module, command| Ok(module.with(command?)))
}
