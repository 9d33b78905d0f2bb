//! Clients, and what each reply promises them.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use almandine_core::UnixMillis;
use almandine_core::durable::Fsync;
use almandine_harness::{Value, printable};
use fastrand::Rng;

use super::model::Model;
use super::requests::{Request, Requests};
use super::server::{DATABASES, LEVELS, Line, Observer, words};
use super::{seen, trace};
use crate::Service;
use crate::dispatch::Answer;
use crate::session::Status;
use crate::worker::Workplace;

const CLIENTS: usize = 5;

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// Under `always`, the reply promises the writes that it shows.
    Data,
    /// The reply promises every earlier write.
    Commit,
    Background,
    Level(Option<Fsync>),
}

struct Pending {
    request: Request,
    purpose: Purpose,
    replies: Vec<Value>,
    /// The moment that its reply is about.
    shows: usize,
    status: Status,
    /// How often the level had been changed when it was sent.
    era: usize,
}

pub struct Clients {
    lines: Vec<(Line, Option<Pending>)>,
    pub observer: Observer,
    service: Arc<Service>,
    /// The level of the log that clients have been told is in force.
    pub level: Option<Fsync>,
    era: usize,
    /// Up to this moment the data is from a recovery that could not write, and so promises nothing.
    pub unsure_until: usize,
    /// Whether a request may remove any key.
    evicts: bool,
}

impl Clients {
    pub fn new(service: &Arc<Service>, evicts: bool) -> Self {
        let places = [(); 2].map(|()| Workplace::without_executor(Arc::clone(service)));
        let lines = places.iter().cycle().take(CLIENTS).map(|place: &Rc<_>| (Line::at(place), None)).collect();
        let (observer, level) = (Observer::new(service), service.durability.policy().log);
        Self { lines, observer, service: Arc::clone(service), level, era: 0, unsure_until: 0, evicts }
    }

    /// One client takes a step.
    pub fn step(&mut self, model: &mut Model, requests: &mut Requests, random: &mut Rng) {
        let number = random.usize(..CLIENTS);
        if self.lines[number].1.is_none() {
            let plain = |line: &str| Request { commands: vec![words(line)], ..Request::default() };
            let (request, purpose) = match random.u8(..100) {
                0 => (plain("SAVE"), Purpose::Commit),
                1 => (plain("COMMITAOF"), Purpose::Commit),
                2 => (plain("WAITAOF 1 0 0"), Purpose::Commit),
                3..6 => (plain(["BGSAVE", "BGREWRITEAOF", "BGSAVE CANCEL"][random.usize(..3)]), Purpose::Background),
                6..12 if number == 0 => {
                    let (name, level) = LEVELS[random.usize(..LEVELS.len())];
                    let is_new = level != self.service.durability.policy().log;
                    if is_new {
                        (self.level, self.era) = (None, self.era + 1);
                    }
                    (
                        plain(&format!("CONFIG SET log {name}")),
                        if is_new { Purpose::Level(level) } else { Purpose::Background },
                    )
                }
                _ => (requests.draw(), Purpose::Data),
            };
            trace(|| {
                let words = request.commands.iter().flatten().take(40).map(|word| printable(word).replace('"', ""));
                format!("client {number} sends {}", words.collect::<Vec<_>>().join(" "))
            });
            self.lines[number].0.send(&request.commands);
            let (shows, status, era) = (model.moment(), Status::Starved, self.era);
            self.lines[number].1 = Some(Pending { request, purpose, replies: Vec::new(), shows, status, era });
        } else if random.u8(..6) == 0 {
            self.unblock(number);
        }
        self.run(number, model);
    }

    fn unblock(&self, number: usize) {
        self.lines[number].0.handle.unblock(&self.service.store, Answer::TimedOut);
    }

    /// Gives each client that has a request a turn, and lets none wait for a key. True if all have had their replies.
    pub fn wind_down(&mut self, model: &mut Model) -> bool {
        for number in 0..CLIENTS {
            self.unblock(number);
            self.run(number, model);
        }
        self.lines.iter().all(|(_, pending)| pending.is_none())
    }

    fn run(&mut self, number: usize, model: &mut Model) {
        let (line, Some(pending)) = &mut self.lines[number] else { return };
        let changes = self.service.durability.status().changes;
        let (status, replies) = line.run();
        pending.replies.extend(replies);
        if !line.fetched.is_empty() {
            seen("a request waits for a read");
        }
        let before = std::mem::replace(&mut pending.status, status);
        // Looking brings keys into memory, where the request may be waiting for room.
        let has_waited = status == Status::Blocked && self.service.durability.status().changes == changes;
        if pending.purpose == Purpose::Data && !has_waited {
            self.observe(number, model);
        }

        let slot = &mut self.lines[number].1;
        let Pending { request, purpose, shows, .. } = slot.as_mut().unwrap();
        if *purpose == Purpose::Data && before != Status::Committing {
            *shows = model.last_write(|(database, key)| *database == request.database && request.keys.contains(key));
        }
        match status {
            Status::Committing => seen("a reply waits for the disk"),
            Status::Blocked => seen("a write waits for the log or the checkpoint"),
            _ => {}
        }
        if let Some(pending) = slot.take_if(|pending| pending.replies.len() == pending.request.commands.len()) {
            trace(|| format!("client {number} gets {:.200}", format!("{:?}", pending.replies.last().unwrap())));
            if before == Status::Waiting && pending.purpose == Purpose::Data && !pending.replies[1].is_null() {
                seen("a blocked client is served");
            }
            self.take_promise(&pending, model);
        }
    }

    /// Looks at the keys of one client's request, and of the blocked ones that it may have served.
    fn observe(&mut self, number: usize, model: &mut Model) {
        let mut names = BTreeSet::new();
        for (other, (_, pending)) in self.lines.iter().enumerate() {
            let may_have_run = |pending: &&Pending| other == number || pending.status != Status::Blocked;
            let Some(Pending { request, .. }) = pending.as_ref().filter(may_have_run) else { continue };
            names.extend(
                (0..DATABASES).flat_map(|database| request.keys.iter().map(move |key| (database, key.clone()))),
            );
            if (request.is_sweeping || self.evicts) && other == number {
                names.extend(model.names().cloned().chain(self.observer.names()));
            }
        }
        let found = self.observer.read(&names);
        model.note(names, &found, UnixMillis::now().0);
        trace(|| format!("it is moment {}", model.moment()));
    }

    pub fn observe_all(&mut self, model: &mut Model) {
        let names: BTreeSet<_> = model.names().cloned().collect();
        let found = self.observer.read(&names);
        model.note(names, &found, UnixMillis::now().0);
    }

    fn take_promise(&mut self, pending: &Pending, model: &mut Model) {
        let reply = pending.replies.last().unwrap();
        if reply.is_error() {
            if reply.error_text().starts_with("MISCONF") {
                seen("a write is refused");
            }
            return;
        }
        match pending.purpose {
            // A wait that has timed out shows nothing.
            Purpose::Data if *reply == Value::NullArray || pending.shows <= self.unsure_until => {}
            Purpose::Data if self.level == Some(Fsync::Always) && pending.era == self.era => {
                model.promise(pending.shows)
            }
            Purpose::Data | Purpose::Background => {}
            // A WAITAOF that has been unblocked, and says that no disk has the writes.
            Purpose::Commit if *reply == Value::Array(vec![Value::Integer(0); 2]) => {}
            Purpose::Commit => {
                seen("SAVE, COMMITAOF or WAITAOF succeeds");
                model.promise(pending.shows);
            }
            Purpose::Level(level) => {
                seen("the level changes");
                self.level = level;
                if level == Some(Fsync::Always) {
                    model.promise(pending.shows);
                }
            }
        }
    }
}
