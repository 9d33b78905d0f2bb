//! What a script or a function says of itself, and the line `#!lua ...` that says it.

use crate::dispatch::CommandError;
use crate::resp::unquote;

bitflags::bitflags! {
    /// The numbers are stored, so they never change.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1 << 0;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase().replace('_', "-"))
    }

    pub fn named(name: &[u8]) -> Option<Self> {
        Self::all().iter().find(|flag| flag.names().any(|own| own.as_bytes() == name))
    }

    /// Those of a script, if it has such a line, and where its code begins.
    pub fn of_script(source: &[u8]) -> Result<(Option<Self>, usize), CommandError> {
        if !source.starts_with(b"#!") {
            return Ok((None, 0));
        }
        let Shebang { engine, options, len } =
            Shebang::read(source).ok_or(CommandError::Fixed("ERR Invalid script shebang"))?;
        if !engine.eq_ignore_ascii_case(b"lua") {
            return Err(CommandError::quoting("ERR Could not find scripting engine '", &engine, "'"));
        }
        let mut flags = Self::empty();
        for option in &options {
            let names = option.strip_prefix(b"flags=");
            let names = names.ok_or_else(|| CommandError::quoting("ERR Unknown lua shebang option: ", option, ""))?;
            for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
                flags |= Self::named(name)
                    .ok_or_else(|| CommandError::quoting("ERR Unexpected flag in script shebang: ", name, ""))?;
            }
        }
        Ok((Some(flags), len))
    }
}

pub struct Shebang {
    pub engine: Vec<u8>,
    pub options: Vec<Vec<u8>>,
    /// Without the line break, which stays with the code so that its lines keep their numbers.
    pub len: usize,
}

impl Shebang {
    /// `source` begins with `#!`.
    pub fn read(source: &[u8]) -> Option<Self> {
        const LONGEST_BYTES: usize = 64 << 10;
        let len = memchr::memchr(b'\n', source).filter(|&len| len <= LONGEST_BYTES)?;
        let mut words = unquote(&source[..len]).ok()?.into_iter();
        Some(Self { engine: words.next()?.get(2..)?.to_vec(), options: words.collect(), len })
    }
}
