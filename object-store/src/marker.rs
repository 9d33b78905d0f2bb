//! The file that ties a folder to its bucket.

use std::io;

use almandine_core::durable::{Device, Mode};

const NAME: &str = "almandine.bucket";
const DRAFT: &str = "almandine.bucket.partial";

/// How much of the bucket's data the folder has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// Some, which is of no use without the rest.
    Restoring,
    /// All but some segments.
    Fetching,
    Whole,
}

const STATES: [(&str, State); 3] =
    [("restoring", State::Restoring), ("fetching", State::Fetching), ("whole", State::Whole)];

#[derive(Debug, Clone, Copy)]
pub struct Marker {
    /// Random. A manifest names the folder that it belongs to by this.
    pub id: u64,
    /// No manifest that has been written from this folder has a higher one. So a copy of the folder knows when it is out of date.
    pub serial: u64,
    pub state: State,
}

impl Marker {
    pub fn read(folder: &dyn Device) -> Result<Option<Self>, String> {
        let read = || {
            let file = folder.open(NAME, Mode::Read)?;
            let mut bytes = vec![0; file.size()?.min(64) as usize];
            file.read(0, &mut bytes).map(|()| bytes)
        };
        let bytes = match read() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            outcome => outcome.map_err(|error| format!("cannot read {NAME}: {error}"))?,
        };
        let parse = || {
            let mut words = str::from_utf8(&bytes).ok()?.split_whitespace();
            let mut number = || u64::from_str_radix(words.next()?, 16).ok();
            let (id, serial, state) = (number()?, number()?, words.next()?);
            Some(Self { id, serial, state: STATES.iter().find(|(name, _)| *name == state)?.1 })
        };
        parse().map(Some).ok_or_else(|| format!("{NAME} is damaged"))
    }

    /// It always has the same length, and lies in one sector. So it changes whole, and on a full disk too.
    pub fn write(self, folder: &dyn Device) -> Result<(), String> {
        let text = format!("{:016x} {:016x} {:9}\n", self.id, self.serial, STATES[self.state as usize].0);
        let fill = |name, mode| {
            folder.open(name, mode).and_then(|file| file.write(0, text.as_bytes()).and_then(|()| file.sync()))
        };
        let outcome = match fill(NAME, Mode::Change) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let _ = folder.remove(DRAFT);
                fill(DRAFT, Mode::Create).and_then(|()| folder.rename(DRAFT, NAME)).and_then(|()| folder.sync())
            }
            outcome => outcome,
        };
        outcome.map_err(|error| format!("cannot write {NAME}: {error}"))
    }
}
