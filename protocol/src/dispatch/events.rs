//! What others hear of a command: its keyspace notifications, and that its client has read keys which it tracks.
//!
//! The store notes which keys a command has written, and the command's entry says what to call that.

use almandine_core::Note;

use super::{Call, Categories, CommandError, Flags, KeyFlags, Locking, Outcome, Patience};
use crate::hub::{EventClasses, Mode};

/// The notifications for each key that a command has written. A key that is new gets `new` first.
#[derive(Debug, Clone, Copy)]
pub enum Events {
    /// The command's name: as for `Edits` if it changes a collection, and otherwise as for `Sets`.
    Own,
    /// These, and then `del` if the key has gone.
    Edits(&'static [&'static str]),
    /// These, or only `del` if the key has gone.
    Sets(&'static [&'static str]),
    /// These, or only `expired` if the key has gone, since it was given a time that has come.
    Times(&'static [&'static str]),
    /// These, after `new` whatever the key has replaced.
    Renews(&'static [&'static str]),
    /// For a command that writes a destination, if at all, and then its source.
    Moves(&'static [Step]),
}

#[derive(Debug, Clone, Copy)]
pub enum Step {
    /// `new`, if the destination is.
    New,
    /// `new`, whatever the destination has replaced.
    Renewed,
    Destination(&'static str),
    Source(&'static str),
    /// `del`, if the source has gone.
    Emptied,
}

impl Call<'_> {
    /// Has the running command's writes told as these, in place of what its entry says.
    #[inline]
    pub(crate) fn tell(&mut self, events: Events) {
        self.events = Some(events);
    }

    /// Has the key at `position` told as written, if it exists, though nothing may change.
    #[inline]
    pub(crate) fn note_as_written(&self, position: usize) -> Outcome {
        if self.is_attended && self.store.peek(self.key(position))?.is_some() {
            self.store.note_unchanged(self.key(position), true);
        }
        Ok(())
    }

    /// Runs the command by `run`, and tells whoever is to hear of it.
    #[inline(always)]
    pub(crate) fn attended(&mut self, run: &mut (impl FnMut(&mut Call<'_>) -> Outcome + ?Sized)) -> Outcome {
        if self.is_attended { self.run_and_tell(&mut |call| run(call)) } else { run(self) }
    }

    #[inline(never)]
    fn run_and_tell(&mut self, run: &mut dyn FnMut(&mut Call<'_>) -> Outcome) -> Outcome {
        self.events = None;
        let bookmark = self.store.begin_notes(self.client.handle.id);
        let outcome = run(self);
        let mut notes = self.store.end_notes(bookmark);
        if matches!(outcome, Err(CommandError::Busy | CommandError::NeedsKeys(_))) {
            return outcome;
        }
        if self.service.hub.notifies() {
            for Note { database, key, .. } in notes.iter().filter(|note| !note.was_there && !note.is_there) {
                self.service.hub.notify(EventClasses::MISS, "keymiss", *database, key);
            }
            notes.retain(|note| (note.was_there || note.is_there) && outcome.is_ok());
            self.notify(notes.into_vec());
        }
        self.track_reads();
        // In a lane, a reply may be only half written by now.
        if outcome.is_ok() && self.aside.is_none() {
            self.collect_own_mail();
        }
        outcome
    }

    fn track_reads(&mut self) {
        let Call { command, args, client, service, .. } = self;
        let Some(tracker) = &client.tracker else { return };
        let is_wanted = match tracker.mode {
            Mode::Default => true,
            Mode::OptIn => client.has_caching_exception,
            Mode::OptOut => !client.has_caching_exception,
            Mode::Broadcast => false,
        };
        if is_wanted && command.flags.contains(Flags::READONLY) && command.locking != Locking::Own {
            command.find_keys(args, |at, _| service.hub.tracking.note_read(client.handle.id, args[at]));
        }
        if client.patience == Patience::Full && !client.multi.is_open() && !command.name.starts_with("client|") {
            client.has_caching_exception = false;
        }
    }

    fn class_of(&self, event: &str) -> EventClasses {
        const BY_CATEGORY: [(Categories, EventClasses); 7] = [
            (Categories::KEYSPACE, EventClasses::GENERIC),
            (Categories::LIST, EventClasses::LIST),
            (Categories::SET, EventClasses::SET),
            (Categories::HASH, EventClasses::HASH),
            (Categories::SORTEDSET, EventClasses::SORTED_SET),
            (Categories::GEO, EventClasses::SORTED_SET),
            (Categories::STREAM, EventClasses::STREAM),
        ];
        match event {
            "new" => EventClasses::NEW,
            "del" | "expire" | "persist" => EventClasses::GENERIC,
            "sortstore" => EventClasses::LIST,
            "expired" | "hexpired" | "zexpired" => EventClasses::EXPIRED,
            _ if self.command.module.is_some() => EventClasses::MODULE,
            _ => (BY_CATEGORY.iter().find(|(category, _)| self.command.all_categories().contains(*category)))
                .map_or(EventClasses::STRING, |&(_, class)| class),
        }
    }

    fn notify(&self, mut notes: Vec<Note>) {
        let publish =
            |event: &str, note: &Note| self.service.hub.notify(self.class_of(event), event, note.database, &note.key);
        let own = [self.command.name];
        let events = self.events.unwrap_or(self.command.events);
        let (names, is_edit) = match events {
            Events::Edits(names) => (names, true),
            Events::Sets(names) | Events::Times(names) | Events::Renews(names) => (names, false),
            Events::Own => {
                let replaces = self.command.keys.iter().any(|spec| spec.flags.contains(KeyFlags::OW));
                let is_plain = (EventClasses::GENERIC | EventClasses::STRING).contains(self.class_of(own[0]));
                (&own[..], !replaces && !is_plain)
            }
            Events::Moves(steps) => {
                let Some((source, rest)) = notes.split_last() else { return };
                for step in steps {
                    match (*step, rest.first()) {
                        (Step::New, Some(destination)) if !destination.was_there => publish("new", destination),
                        (Step::Renewed, Some(destination)) => publish("new", destination),
                        (Step::Destination(event), Some(destination)) => publish(event, destination),
                        (Step::Source(event), _) => publish(event, source),
                        (Step::Emptied, _) if !source.is_there => publish("del", source),
                        _ => {}
                    }
                }
                return;
            }
        };
        if is_edit || self.command.locking != Locking::Keys {
            notes.dedup_by(|later, earlier| {
                let is_same = (later.database, &later.key) == (earlier.database, &earlier.key);
                earlier.is_there = if is_same { later.is_there } else { earlier.is_there };
                is_same
            });
        }
        for note in &notes {
            let before = (!note.was_there || matches!(events, Events::Renews(_))).then_some("new");
            let after = (!note.is_there).then_some(if let Events::Times(_) = events { "expired" } else { "del" });
            let names = names.iter().copied().filter(|_| is_edit || note.is_there);
            before.into_iter().chain(names).chain(after).for_each(|event| publish(event, note));
        }
    }
}
