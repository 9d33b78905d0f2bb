//! MIGRATE: RESTORE on another server, and then DEL here.
//!
//! It runs in a lane, and a thread of its own talks to the target. No key is locked meanwhile, so it may be written. A key is
//! removed only if the target has confirmed the very value that it still has. One that has changed is sent again. In a cluster
//! its writers wait instead, since clients would find the target's copy of a key that has been removed here.

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, TryRecvError};
use std::thread;
use std::time::Duration;

use almandine_core::{Access, KeyHash, Record, Watches};
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::payload_of;
use crate::cluster::{Destination, Order};
use crate::commands::cluster;
use crate::dispatch::{
    Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome, Reach, kind_of,
};
use crate::lane::Stop;
use crate::replication::Address;
use crate::resp::parse_integer;
use crate::types::Type;
use crate::{Procedure, Service, hub};

const TAKES: &[KeyFlags] = &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::DELETE];

pub const COMMAND: Command = Command::procedure("migrate", -6, migrate)
    .tells(Events::Sets(&[]))
    .summary("Moves or copies keys to another server.")
    .flags(&[Flags::WRITE])
    .categories(&[Categories::KEYSPACE, Categories::DANGEROUS])
    .tips(&["nondeterministic_output"])
    .keys(&[KeySpec::at(3, TAKES), KeySpec::after_last("KEYS", TAKES).and_every(1)])
    .keys_found_by(find_keys);

/// How often a key is sent before its writers are taken to have won.
const TRIES: usize = 4;

const NO_CONNECTION: CommandError = CommandError::Fixed("IOERR error or timeout connecting to the client");

/// The place of each option, and of its operands. Those of KEYS and of the slots are all that follow it.
fn options<'a>(args: &'a [&[u8]]) -> impl Iterator<Item = (Vec<u8>, Range<usize>)> + 'a {
    let mut next = 6;
    std::iter::from_fn(move || {
        let name = args.get(next)?.iter().take(16).map(u8::to_ascii_lowercase).collect::<Vec<u8>>();
        let start = next + 1;
        next = match &name[..] {
            b"auth" => start + 1,
            b"auth2" => start + 2,
            b"keys" | b"slots" | b"slotsrange" => args.len(),
            _ => start,
        };
        Some((name, start..next))
    })
}

/// Whether it is that of ranges, and its operands.
fn slots_option(args: &[&[u8]]) -> Option<(bool, Range<usize>)> {
    let (name, operands) = options(args).find(|(name, _)| name == b"slots" || name == b"slotsrange")?;
    Some((name == b"slotsrange", operands))
}

/// Garnet's form, which begins a job and returns.
fn migrate_slots(call: &mut Call<'_>, is_ranges: bool, operands: Range<usize>) -> Outcome {
    let args = call.args;
    let Request { target, copies, .. } = Request::parse(&args[..operands.start - 1])?;
    if copies || !args[3].is_empty() || args[4] != b"0" || operands.is_empty() {
        return Err(CommandError::Fixed("ERR MIGRATE moves slots with an empty key, database 0, and no COPY"));
    }
    let address = Address { host: target.host, port: target.port.ok_or(CommandError::NOT_AN_INTEGER)? };
    let slots = cluster::parse_slots(&args[operands], is_ranges)?;
    let patience = (call.integer(5)? > 0).then_some(target.timeout);
    let order = Order::Migrate(vec![(slots, Destination::At(address))], patience);
    call.cluster()?.obey(order, Box::new(|_| ())).map(|status| call.reply.simple(&status)).map_err(CommandError::new)
}

fn find_keys(args: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) {
    let places = match options(args).find(|(name, _)| name == b"keys") {
        Some((_, places)) if args[3].is_empty() => places,
        Some(_) => return,
        None if slots_option(args).is_some() => return,
        None => 3..4,
    };
    places.for_each(|place| found(place, TAKES.iter().copied().collect()));
}

#[derive(Clone)]
struct Target {
    host: String,
    port: Option<u16>,
    timeout: Duration,
    /// The commands to begin with: AUTH, if any, and SELECT.
    greeting: Vec<Vec<Vec<u8>>>,
    replaces: bool,
    is_clustered: bool,
    tls: Option<Arc<ClientConfig>>,
}

struct Request {
    target: Target,
    copies: bool,
    /// Among the arguments. No name comes twice.
    keys: Vec<usize>,
}

impl Request {
    fn parse(args: &[&[u8]]) -> Result<Self, CommandError> {
        let (mut copies, mut replaces, mut login, mut keys) = (false, false, None, 3..4);
        for (name, operands) in options(args) {
            match &name[..] {
                b"copy" => copies = true,
                b"replace" => replaces = true,
                b"auth" | b"auth2" => login = Some(args.get(operands).ok_or(CommandError::SYNTAX)?),
                b"keys" if args[3].is_empty() => keys = operands,
                b"keys" => {
                    return Err(CommandError::Fixed(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(CommandError::SYNTAX),
            }
        }
        let integer = |position: usize| parse_integer(args[position]).ok_or(CommandError::NOT_AN_INTEGER);
        let (millis, _) = (integer(5)?, integer(4)?);
        let command =
            |name: &str, rest: &[&[u8]]| [name.as_bytes()].iter().chain(rest).map(|word| word.to_vec()).collect();
        let login = login.map(|words| command("AUTH", words));
        let target = Target {
            host: String::from_utf8_lossy(args[1]).into(),
            port: parse_integer(args[2]).and_then(|port| port.try_into().ok()),
            timeout: Duration::from_millis(if millis > 0 { millis.min(i32::MAX.into()) as u64 } else { 1000 }),
            greeting: login.into_iter().chain([command("SELECT", &args[4..5])]).collect(),
            replaces,
            is_clustered: false,
            tls: None,
        };
        let mut seen = HashSet::new();
        Ok(Self { target, copies, keys: keys.filter(|&place| seen.insert(args[place])).collect() })
    }
}

/// A key on its way.
struct Departure {
    place: usize,
    watch: Watches,
    /// The checksum of a stream's payload. A change to its groups is one that no watch sees.
    stream_checksum: Option<[u8; 8]>,
    hash: KeyHash,
    service: Arc<Service>,
}

impl Drop for Departure {
    fn drop(&mut self) {
        self.service.store.unwatch(&mut self.watch);
        let Some(mut departing) = self.service.membership.get().map(|own| hub::lock(&own.departing)) else { return };
        if departing.get_mut(&self.hash).is_some_and(|count| std::mem::replace(count, *count - 1) == 1) {
            departing.remove(&self.hash);
        }
    }
}

/// The arguments of one RESTORE: the key, the milliseconds that it has left, and the payload.
type Parcel = [Vec<u8>; 3];

fn stream_checksum(record: Record<'_>, payload: impl FnOnce() -> Option<[u8; 8]>) -> Option<[u8; 8]> {
    (record.kind() == kind_of(Type::Stream)).then(payload).flatten()
}

fn migrate(procedure: &mut Procedure<'_>) -> Outcome {
    if let Some((is_ranges, operands)) = slots_option(procedure.args) {
        return procedure.step(&mut |call| migrate_slots(call, is_ranges, operands.clone()));
    }
    let Request { mut target, copies, mut keys } = Request::parse(procedure.args)?;
    let mut first_error = None;
    for attempt in 0..TRIES {
        let (mut departures, mut parcels) = (Vec::new(), Vec::new());
        procedure.step(&mut |call| {
            (departures, parcels) = pack(call, &keys)?;
            (target.is_clustered, target.tls) = (call.service.is_clustered(), call.service.host.tls_for_migrate());
            Ok(())
        })?;
        if departures.is_empty() && attempt == 0 {
            procedure.reply().simple("NOKEY");
            return Ok(());
        }
        keys.clear();
        if !departures.is_empty() {
            let mut answers = deliver(procedure, target.clone(), parcels)?.into_iter();
            departures.retain(|_| match answers.next() {
                Some(Err(error)) => {
                    first_error.get_or_insert(error);
                    false
                }
                answer => answer.is_some() && !copies,
            });
        }
        if !departures.is_empty() {
            procedure.step(&mut |call| remove_unchanged(call, &mut departures).map(|changed| keys = changed))?;
        }
        if keys.is_empty() {
            return first_error.map_or(Ok(()), Err).map(|()| procedure.reply().ok());
        }
        // What the target has under those names is our own.
        target.replaces = true;
    }
    Err(first_error.unwrap_or_else(|| {
        let after = "' keeps being written. It is still here, and the target has an earlier value";
        CommandError::quoting("ERR the key '", procedure.args[keys[0]], after)
    }))
}

fn lock(call: &mut Call<'_>, places: impl Iterator<Item = usize>, access: Access) -> Outcome {
    let locks: Vec<(KeyHash, Access)> = places.map(|place| (call.key(place).hash(), access)).collect();
    call.route_nested(call.command, call.args, call.may_wait())?;
    call.admit_step(call.command)?;
    call.lock(&locks, Reach::Keys)
}

/// Dumps and watches those of the keys that exist, at one moment.
fn pack(call: &mut Call<'_>, keys: &[usize]) -> Result<(Vec<Departure>, Vec<Parcel>), CommandError> {
    lock(call, keys.iter().copied(), Access::Read)?;
    let (mut departures, mut parcels, mut bytes) = (Vec::new(), Vec::new(), 0);
    for &place in keys {
        let key = call.key(place);
        let Some(record) = call.store.read(key)? else { continue };
        if (1..=bytes).contains(&call.limits.output.hard_bytes) {
            return Err(CommandError::Fixed(
                "ERR the keys take more than client-output-buffer-limit. Move fewer at a time",
            ));
        }
        let payload = payload_of(record)?;
        bytes += payload.len();
        let stream_checksum = stream_checksum(record, || payload.last_chunk().copied());
        let (hash, service) = (key.hash(), Arc::clone(call.service));
        service.membership.get().inspect(|own| *hub::lock(&own.departing).entry(hash).or_default() += 1);
        let mut departure = Departure { place, watch: Watches::default(), stream_checksum, hash, service };
        call.store.watch(key, &mut departure.watch)?;
        departures.push(departure);
        let ttl = record.expiry().map_or(0, |expiry| expiry.0.saturating_sub(call.store.now().0).max(1));
        parcels.push([key.bytes().to_vec(), ttl.to_string().into(), payload]);
    }
    Ok((departures, parcels))
}

/// Returns the keys that have changed.
fn remove_unchanged(call: &mut Call<'_>, departures: &mut [Departure]) -> Result<Vec<usize>, CommandError> {
    lock(call, departures.iter().map(|departure| departure.place), Access::Write)?;
    let mut changed = Vec::new();
    for departure in departures {
        let (key, is_unwritten) = (call.key(departure.place), call.store.end_watches(&mut departure.watch));
        let Some(record) = call.store.peek(key)? else { continue };
        let checksum = || stream_checksum(record, || payload_of(record).ok()?.last_chunk().copied());
        if is_unwritten && checksum() == departure.stream_checksum {
            call.store.delete(key)?;
        } else {
            changed.push(departure.place);
        }
    }
    Ok(changed)
}

/// Returns the target's answer to each parcel, up to the first that has none.
fn deliver(procedure: &mut Procedure<'_>, target: Target, parcels: Vec<Parcel>) -> Result<Vec<Outcome>, CommandError> {
    let (sender, receiver) = mpsc::channel();
    let talk = move || _ = sender.send(target.restore(&parcels));
    thread::Builder::new().name("migrate".into()).spawn(talk).map_err(|_| NO_CONNECTION)?;
    let mut answers = Vec::new();
    procedure.step(&mut |call| {
        loop {
            match receiver.try_recv() {
                Ok(result) => return result.map(|all| answers = all),
                Err(TryRecvError::Disconnected) => return Err(NO_CONNECTION),
                Err(TryRecvError::Empty) if call.may_wait() => return Err(CommandError::Busy),
                // A transaction keeps its locks.
                Err(TryRecvError::Empty) => call.lane().stop(Stop::Blocked, Some(&call.store)),
            }
        }
    })?;
    Ok(answers)
}

trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

impl Target {
    fn connect(&self) -> Option<Box<dyn Stream>> {
        let mut addresses = (self.host.as_str(), self.port?).to_socket_addrs().ok()?;
        let stream = addresses.find_map(|address| TcpStream::connect_timeout(&address, self.timeout).ok())?;
        stream.set_read_timeout(Some(self.timeout)).and(stream.set_write_timeout(Some(self.timeout))).ok()?;
        stream.set_nodelay(true).ok()?;
        let Some(config) = self.tls.clone() else { return Some(Box::new(stream)) };
        let connection = ClientConnection::new(config, self.host.clone().try_into().ok()?).ok()?;
        Some(Box::new(StreamOwned::new(connection, stream)))
    }

    fn restore(&self, parcels: &[Parcel]) -> Result<Vec<Outcome>, CommandError> {
        let mut from = BufReader::new(self.connect().ok_or(NO_CONNECTION)?);
        // No key goes before it is sure to land in the right database.
        send(from.get_mut(), self.greeting.iter().map(|words| words.iter().map(Vec::as_slice).collect()))?;
        self.greeting.iter().try_for_each(|_| receive(&mut from).flatten())?;

        let name: &[u8] = if self.is_clustered { b"RESTORE-ASKING" } else { b"RESTORE" };
        let last = self.replaces.then_some(&b"REPLACE"[..]);
        send(
            from.get_mut(),
            parcels.iter().map(|[key, ttl, payload]| [name, key, ttl, payload].into_iter().chain(last).collect()),
        )?;
        let mut answers = Vec::new();
        for _ in parcels {
            let answer = receive(&mut from);
            let is_last = answer.is_err();
            answers.push(answer.flatten());
            if is_last {
                break;
            }
        }
        Ok(answers)
    }
}

fn send<'a>(stream: &mut dyn Write, mut commands: impl Iterator<Item = Vec<&'a [u8]>>) -> Outcome {
    let mut to = BufWriter::with_capacity(64 << 10, stream);
    let sent: io::Result<()> = commands.try_for_each(|words| {
        write!(to, "*{}\r\n", words.len())?;
        words.iter().try_for_each(|word| {
            write!(to, "${}\r\n", word.len())?;
            [word, &b"\r\n"[..]].iter().try_for_each(|part| to.write_all(part))
        })
    });
    let sent = sent.and_then(|()| to.flush());
    // Dropping it would try the rest again, and wait as long again.
    drop(to.into_parts());
    sent.map_err(|_| CommandError::Fixed("IOERR error or timeout writing to target instance"))
}

/// The outer error is that no reply of a Redis server has come.
fn receive(from: &mut impl BufRead) -> Result<Outcome, CommandError> {
    const LONGEST_LINE: u64 = 4096;
    let mut line = Vec::new();
    let _ = from.take(LONGEST_LINE).read_until(b'\n', &mut line);
    match &line[..] {
        b"+OK\r\n" => Ok(Ok(())),
        [b'-', message @ .., b'\r', b'\n'] => {
            Ok(Err(CommandError::quoting("ERR Target instance replied with error: ", message, "")))
        }
        _ => Err(CommandError::Fixed("IOERR error or timeout reading to target instance")),
    }
}
