//! Changing a stream, and saying so to the journal.

use std::mem;
use std::ops::Deref;

use super::group::{Name, Pending};
use super::{Claim, Claimed, Entries, Group, History, Id, Log, Stream, Trim, changes, packed};
use crate::types::{Change, Draft, Form};

impl Draft<'_, Stream> {
    /// Adds an entry, and then trims. `id` must be above the last. `fields` are names and values in turn.
    #[inline]
    pub fn add(&mut self, id: Id, fields: &[&[u8]], trim: Option<Trim>) {
        self.log(|to| changes::add(to, id, fields));
        self.edit_entries(Change::Visible, |entries, journal| {
            entries.push(id, fields);
            trim.map(|trim| trim_entries(entries, trim, journal))
        });
    }

    /// Removes the oldest entries, and says how many.
    pub fn trim(&mut self, trim: Trim) -> usize {
        self.remove_entries(|entries, journal| trim_entries(entries, trim, journal))
    }

    /// Says how many of the entries were there.
    pub fn delete(&mut self, ids: &[Id]) -> usize {
        self.remove_entries(|entries, mut journal| {
            let removed = ids.iter().filter(|&&id| entries.remove(id));
            removed.inspect(|&&id| journal.iter_mut().for_each(|to| changes::delete(to, id))).count()
        })
    }

    /// The last ID must not be below any entry's.
    pub fn set_history(&mut self, history: History) {
        self.log(|to| changes::history(to, history));
        self.edit_entries(Change::Quiet, |entries, _| entries.history = history);
    }

    /// Adds a group unless its name is taken, and says whether it did. An absent stream is created.
    pub fn create_group(&mut self, name: &[u8], last_id: Id, entries_read: Option<i64>) -> bool {
        let is_new = self.insert_group(name, Group::new(last_id, entries_read));
        if is_new {
            self.log(|to| changes::create_group(to, name, &Group::new(last_id, entries_read)));
        }
        is_new
    }

    /// Says whether the group was there.
    pub fn destroy_group(&mut self, name: &[u8]) -> bool {
        let was_there = self.remove_group(name);
        if was_there {
            self.log(|to| changes::destroy_group(to, name));
        }
        was_there
    }

    /// Changes a group, if it is there, in sight of the entries.
    #[inline]
    pub fn edit_group<R>(&mut self, name: &[u8], edit: impl FnOnce(&mut GroupDraft<'_>, Log<'_>) -> R) -> Option<R> {
        self.change_group(name, |group, log, journal| {
            let journal = journal.map(|to| GroupJournal { to, unchosen_group: Some(name), chosen_consumer: None });
            edit(&mut GroupDraft { group, journal }, log)
        })
    }
}

/// These leave the journal to their callers.
impl Draft<'_, Stream> {
    /// An absent stream is created.
    #[inline]
    pub(super) fn edit_entries<R>(
        &mut self,
        change: Change,
        edit: impl FnOnce(&mut Entries, Option<&mut Vec<u8>>) -> R,
    ) -> R {
        let (mut own, mut buffer) = (None, None);
        let (form, journal) = self.edit_with_journal(change);
        let entries = match form {
            Form::Large(stream) => &mut stream.entries,
            Form::Packed(bytes) => own.insert(packed::unpack(mem::take(*buffer.insert(bytes)))),
        };
        let result = edit(entries, journal);
        if let (Some(entries), Some(buffer)) = (own, buffer) {
            if packed::fits(&entries) {
                *buffer = packed::pack(entries);
            } else {
                self.enlarge(change, |_| Stream { entries, ..Stream::default() });
            }
        }
        result
    }

    /// Lets `remove` work on the entries, if the stream exists, and passes on how many it has removed.
    fn remove_entries(&mut self, remove: impl FnOnce(&mut Entries, Option<&mut Vec<u8>>) -> usize) -> usize {
        if !self.view().exists() {
            return 0;
        }
        // Trimming may drop an empty block, which is a change though it removes no entry.
        let count = self.edit_entries(Change::Quiet, remove);
        if count > 0 {
            self.note(Change::Visible);
        }
        count
    }

    fn enlarged(&mut self) -> &mut Stream {
        self.enlarge(Change::Quiet, |bytes| Stream { entries: packed::unpack(bytes.to_vec()), ..Stream::default() })
    }

    pub(super) fn insert_group(&mut self, name: &[u8], group: Group) -> bool {
        if self.view().groups().contains_key(name) {
            return false;
        }
        if !self.view().exists() {
            self.note(Change::Visible);
        }
        let stream = self.enlarged();
        stream.group_bytes += bytes_of_group(name, &group);
        stream.groups.insert(name.into(), group);
        true
    }

    pub(super) fn remove_group(&mut self, name: &[u8]) -> bool {
        let Some(bytes) = self.view().groups().get(name).map(|group| bytes_of_group(name, group)) else {
            return false;
        };
        let stream = self.enlarged();
        stream.group_bytes -= bytes;
        stream.groups.remove(name).is_some()
    }

    #[inline]
    pub(super) fn change_group<R>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&mut Group, Log<'_>, Option<&mut Vec<u8>>) -> R,
    ) -> Option<R> {
        let Form::Large(_) = self.view() else { return None };
        let (Form::Large(stream), journal) = self.edit_with_journal(Change::Quiet) else { return None };
        let group = stream.groups.get_mut(name)?;
        stream.group_bytes -= group.heap_bytes();
        let result = change(group, stream.entries.log(), journal);
        stream.group_bytes += group.heap_bytes();
        Some(result)
    }
}

fn bytes_of_group(name: &[u8], group: &Group) -> usize {
    2 * size_of::<(Box<[u8]>, Group)>() + name.len() + group.heap_bytes()
}

#[inline]
fn trim_entries(entries: &mut Entries, trim: Trim, journal: Option<&mut Vec<u8>>) -> usize {
    let old_blocks = entries.log().block_count();
    let count = entries.trim(trim);
    if let Some(to) = journal
        && (count > 0 || entries.log().block_count() < old_blocks)
    {
        changes::trim(to, count, entries.log().first_block().is_some_and(|block| block.head.len == 0));
    }
    count
}

/// A group to change. Its methods are [`Group`]'s, and journal what has come of them.
pub struct GroupDraft<'a> {
    group: &'a mut Group,
    journal: Option<GroupJournal<'a>>,
}

/// Names the group and a consumer once, however many entries follow.
struct GroupJournal<'a> {
    to: &'a mut Vec<u8>,
    unchosen_group: Option<&'a [u8]>,
    /// With the times that the journal has given it.
    chosen_consumer: Option<(Name, i64, Option<i64>)>,
}

impl GroupJournal<'_> {
    fn for_group(&mut self) -> &mut Vec<u8> {
        if let Some(name) = self.unchosen_group.take() {
            changes::choose_group(self.to, name);
        }
        self.to
    }

    /// Also brings the consumer's times up to date.
    fn for_consumer(&mut self, group: &Group, name: &[u8]) -> &mut Vec<u8> {
        let (name, consumer) = group.consumers().get_key_value(name).expect("the consumer has been seen");
        let chosen = Some((name.clone(), consumer.seen_at, consumer.active_at));
        if self.chosen_consumer != chosen {
            changes::consumer(self.for_group(), name, consumer);
            self.chosen_consumer = chosen;
        }
        self.to
    }

    fn pending(&mut self, group: &Group, consumer: &[u8], ids: impl IntoIterator<Item = Id>) {
        let to = self.for_consumer(group, consumer);
        ids.into_iter().for_each(|id| changes::pending(to, id, &group.pending()[&id]));
    }
}

impl Deref for GroupDraft<'_> {
    type Target = Group;

    #[inline]
    fn deref(&self) -> &Group {
        self.group
    }
}

impl GroupDraft<'_> {
    #[inline(always)]
    fn log_if(&mut self, has_changed: bool, write: impl FnOnce(&mut GroupJournal<'_>, &Group)) {
        if let Some(journal) = &mut self.journal
            && has_changed
        {
            write(journal, self.group);
        }
    }

    pub fn set_progress(&mut self, last_id: Id, entries_read: Option<i64>) {
        let has_changed = (self.last_id, self.entries_read) != (last_id, entries_read);
        (self.group.last_id, self.group.entries_read) = (last_id, entries_read);
        self.log_if(has_changed, |journal, group| changes::progress(journal.for_group(), group));
    }

    pub fn create_consumer(&mut self, name: &[u8], now: i64) -> bool {
        let is_new = self.group.create_consumer(name, now);
        self.log_if(is_new, |journal, group| _ = journal.for_consumer(group, name));
        is_new
    }

    pub fn remove_consumer(&mut self, name: &[u8]) -> usize {
        let pending = self.group.remove_consumer(name);
        self.log_if(pending.is_some(), |journal, _| {
            journal.chosen_consumer = None;
            changes::remove_consumer(journal.for_group(), name);
        });
        pending.unwrap_or(0)
    }

    pub fn see(&mut self, name: &[u8], now: i64) {
        self.group.see(name, now);
        self.log_if(true, |journal, group| _ = journal.for_consumer(group, name));
    }

    /// Says whether the consumer is there.
    pub fn set_active_at(&mut self, name: &[u8], active_at: Option<i64>) -> bool {
        let Some(seen_at) = self.consumers().get(name).map(|consumer| consumer.seen_at) else { return false };
        self.group.set_times(name, seen_at, active_at);
        self.log_if(true, |journal, group| _ = journal.for_consumer(group, name));
        true
    }

    /// Makes an ID pending for a consumer that is there, whether or not the stream still has the entry.
    pub fn add_pending(&mut self, consumer: &[u8], id: Id, delivered_at: i64, deliveries: i64) {
        let owner = self.group.name_of(consumer);
        self.group.assign(id, Pending { owner, delivered_at, deliveries }, None);
        self.log_if(true, |journal, group| journal.pending(group, consumer, [id]));
    }

    pub fn acknowledge(&mut self, id: Id) -> bool {
        let was_pending = self.group.acknowledge(id);
        self.log_if(was_pending, |journal, _| changes::acknowledge(journal.for_group(), id));
        was_pending
    }

    pub fn deliver(&mut self, log: &Log<'_>, consumer: &[u8], most: usize, needs_ack: bool, now: i64) -> usize {
        let (after, count) = (self.last_id, self.group.deliver(log, consumer, most, needs_ack, now));
        self.log_if(count > 0, |journal, group| {
            changes::progress(journal.for_group(), group);
            if needs_ack {
                journal.pending(group, consumer, log.after(after).take(count).map(|entry| entry.id));
            }
        });
        count
    }

    pub fn redeliver(&mut self, log: &Log<'_>, consumer: &[u8], after: Id, most: usize, now: i64) -> Vec<Id> {
        let ids = self.group.redeliver(log, consumer, after, most, now);
        self.log_if(!ids.is_empty(), |journal, group| journal.pending(group, consumer, ids.iter().copied()));
        ids
    }

    pub fn claim(&mut self, log: &Log<'_>, consumer: &[u8], id: Id, claim: &Claim) -> Claimed {
        let claimed = self.group.claim(log, consumer, id, claim);
        self.log_if(claimed != Claimed::No, |journal, group| match claimed {
            Claimed::Yes => journal.pending(group, consumer, [id]),
            _ => changes::acknowledge(journal.for_group(), id),
        });
        claimed
    }
}
