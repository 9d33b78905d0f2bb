//! Sends the same commands to both servers and compares what comes back.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, Instant};

use almandine_harness::{Client, Server, Value, encode};

use super::command::{Command, arguments, show};
use super::families::{comparison, read_whole};
use super::generator::Comparison;

const DATABASES: usize = 16;
const HISTORY_KEPT: usize = 5000;
const HISTORY_SHOWN: usize = 25;

/// Commands that bear on a key without naming it.
const SWEEPING: [&str; 5] = ["select", "swapdb", "flushdb", "flushall", "reset"];

struct Connections {
    ours: Client,
    valkey: Client,
}

pub struct Lockstep {
    active: Connections,
    /// The state is read through connections of its own, which leaves the sequence's session as it was.
    spare: Connections,
    inspected_database: Option<usize>,
    /// The latest commands, each with Valkey's reply.
    history: VecDeque<(Command, Value)>,
    /// Since the last MULTI. Each is compared when EXEC answers it.
    queued: Vec<Command>,
    /// No command ran on the two servers further apart than this.
    longest_round: Duration,
}

impl Lockstep {
    pub fn new(ours: &Server, valkey: &Server) -> Self {
        let connect = || Connections { ours: ours.client(), valkey: valkey.client() };
        Self {
            active: connect(),
            spare: connect(),
            inspected_database: None,
            history: VecDeque::new(),
            queued: Vec::new(),
            longest_round: Duration::ZERO,
        }
    }

    /// Panics at the first disagreement. Returns Valkey's last reply.
    pub fn run(&mut self, commands: Vec<Command>) -> Option<Value> {
        let mut pipeline = Vec::new();
        let mut last = None;
        for command in commands {
            if let Comparison::Dialogue(ask) = comparison(&command) {
                self.run_pipeline(mem::take(&mut pipeline));
                let (ours, valkey) = (ask(&mut self.active.ours, &command), ask(&mut self.active.valkey, &command));
                self.compare(command, &ours, &valkey);
                last = Some(valkey);
            } else {
                pipeline.push(command);
            }
        }
        self.run_pipeline(pipeline).or(last)
    }

    fn run_pipeline(&mut self, commands: Vec<Command>) -> Option<Value> {
        let started = Instant::now();
        let mut wire = Vec::new();
        commands.iter().for_each(|command| encode(&mut wire, command));
        self.active.ours.send_raw(&wire).expect("Almandine takes the pipeline");
        let expected = self.active.valkey.pipeline(&commands);

        let mut last = None;
        for (command, valkey) in commands.into_iter().zip(expected) {
            let ours = match self.active.ours.receive() {
                Ok(reply) => reply,
                Err(error) => self.fail(&command, &format!("no reply: {error}"), &valkey),
            };
            self.longest_round = self.longest_round.max(started.elapsed());
            self.compare(command, &ours, &valkey);
            last = Some(valkey);
        }
        last
    }

    /// Compares every key of every database: its type, its content and its expiry.
    pub fn compare_state(&mut self) {
        mem::swap(&mut self.active, &mut self.spare);
        for database in 0..DATABASES {
            self.inspected_database = Some(database);
            let survey =
                vec![arguments!["SELECT", database.to_string()], arguments!["DBSIZE"], arguments!["KEYS", "*"]];
            let keys = self.run(survey).expect("KEYS is answered");
            for key in keys.items().iter().map(Value::bytes) {
                let kind = self.run(vec![arguments!["TYPE", key]]).expect("TYPE is answered").text();
                self.run([read_whole(&kind, key), vec![arguments!["PEXPIRETIME", key]]].concat());
            }
        }
        self.inspected_database = None;
        mem::swap(&mut self.active, &mut self.spare);
    }

    fn compare(&mut self, command: Command, ours: &Value, valkey: &Value) {
        // An expiry is set in one round and read in another, and a server may read its clock once for many commands.
        let drift = 2 * self.longest_round + Duration::from_millis(100);
        let is = |name: &str| command[0].eq_ignore_ascii_case(name.as_bytes());
        match (ours, valkey) {
            (Value::Array(ours), Value::Array(valkey)) if is("exec") && ours.len() == valkey.len() => {
                assert_eq!(self.queued.len(), valkey.len());
                for ((command, ours), valkey) in mem::take(&mut self.queued).into_iter().zip(ours).zip(valkey) {
                    self.compare(command, ours, valkey);
                }
                return;
            }
            _ if *valkey == Value::simple("QUEUED") && ours == valkey => return self.queued.push(command),
            _ if is("multi") && *valkey == Value::ok() => self.queued.clear(),
            _ => {}
        }
        let agree = match comparison(&command) {
            Comparison::Exact | Comparison::Dialogue(_) => ours == valkey,
            Comparison::Normalized(normalize) => normalize(ours.clone()) == normalize(valkey.clone()),
            Comparison::Judged(judge) => judge(ours, valkey, drift),
        };
        if !agree {
            self.fail(&command, &format!("{ours:?}"), valkey);
        }
        if self.inspected_database.is_none() {
            if self.history.len() == HISTORY_KEPT {
                self.history.pop_front();
            }
            self.history.push_back((command, valkey.clone()));
        }
    }

    fn fail(&self, command: &Command, ours: &str, valkey: &Value) -> ! {
        let bears_on_it = |earlier: &Command| {
            SWEEPING.iter().any(|name| earlier[0].eq_ignore_ascii_case(name.as_bytes()))
                || earlier[1..].iter().any(|argument| command[1..].contains(argument))
        };
        // With no key to follow, as for DBSIZE, the latest commands are the best lead.
        let keyless = !self.history.iter().any(|(earlier, _)| command.get(1).is_some_and(|key| earlier.contains(key)));
        let related = self.history.iter().rev().filter(|(earlier, _)| keyless || bears_on_it(earlier));
        let mut lines: Vec<String> =
            related.take(HISTORY_SHOWN).map(|(earlier, reply)| format!("  {} -> {reply:?}", show(earlier))).collect();
        lines.reverse();
        let place =
            self.inspected_database.map_or(String::new(), |database| format!(" on the data in database {database}"));
        panic!(
            "the servers disagree{place}\nearlier, oldest first:\n{}\ncommand:   {}\nAlmandine: {ours}\nValkey:    {valkey:?}",
            lines.join("\n"),
            show(command),
        );
    }
}
