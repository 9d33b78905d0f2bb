//! The filters of CLIENT LIST and CLIENT KILL.

use std::collections::BTreeSet;
use std::mem::discriminant;

use almandine_core::Database;

use super::view::View;
use crate::acl::Acl;
use crate::clients::Traits;
use crate::dispatch::CommandError;
use crate::resp::parse_integer;

/// The letters that Valkey knows for a client's flags and for its capabilities.
const FLAGS: &[u8] = b"bcdeirtuxABEIMNOPRSTU";
const CAPABILITIES: &[u8] = b"r";

/// No filter's name is longer.
const MAX_NAME_BYTES: usize = "not-lib-name".len();

/// What a client must be like. There is at most one filter of each kind and its NOT- form, however long the request.
#[derive(Default)]
pub struct Filters<'a> {
    /// Each test, and whether a client must meet it or must not.
    tests: Vec<(Test<'a>, bool)>,
    spares_caller: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Subscriber,
    Replica,
    /// The link to one is no client here.
    Primary,
}

enum Test<'a> {
    Ids(BTreeSet<u64>),
    Address(&'a [u8]),
    LocalAddress(&'a [u8]),
    Ip(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    Database(Database),
    AgeAtLeast(i64),
    IdleAtLeast(i64),
    Flags(BTreeSet<u8>),
    Capabilities(BTreeSet<u8>),
    Type(Class),
    User(&'a [u8]),
}

impl<'a> Filters<'a> {
    pub fn of_address(address: &'a [u8]) -> Self {
        Self { tests: vec![(Test::Address(address), true)], spares_caller: false }
    }

    pub fn sparing_the_caller() -> Self {
        Self { tests: Vec::new(), spares_caller: true }
    }

    /// Adds the filters that `arguments` spell.
    pub fn and_parse(mut self, mut arguments: &[&'a [u8]], acl: &Acl) -> Result<Self, CommandError> {
        while let [name, operands @ ..] = arguments {
            let (Some(value), ..=MAX_NAME_BYTES) = (operands.first(), name.len()) else {
                return Err(CommandError::SYNTAX);
            };
            let mut used = 1;
            match name.to_ascii_lowercase().as_slice() {
                b"skipme" if value.eq_ignore_ascii_case(b"yes") => self.spares_caller = true,
                b"skipme" if value.eq_ignore_ascii_case(b"no") => self.spares_caller = false,
                name @ (b"id" | b"not-id") => {
                    let ids = leading_ids(operands)?;
                    used = ids.len();
                    self.add(Test::Ids(ids.into_iter().collect()), name == b"id");
                }
                name => {
                    let negated = name.strip_prefix(b"not-");
                    let is_wanted = negated.is_none();
                    self.add(Test::parse(negated.unwrap_or(name), value, is_wanted, acl)?, is_wanted);
                }
            }
            arguments = &operands[used..];
        }
        Ok(self)
    }

    /// Ids add up. Any other filter replaces an earlier one of its name.
    fn add(&mut self, test: Test<'a>, is_wanted: bool) {
        let kind = (discriminant(&test), is_wanted);
        match (self.tests.iter_mut().find(|(test, is_wanted)| (discriminant(test), *is_wanted) == kind), test) {
            (Some((Test::Ids(ids), _)), Test::Ids(more)) => ids.extend(more),
            (Some((earlier, _)), test) => *earlier = test,
            (None, test) => self.tests.push((test, is_wanted)),
        }
    }

    pub fn pass(&self, client: &View<'_>) -> bool {
        !(self.spares_caller && client.is_caller)
            && self.tests.iter().all(|(test, is_wanted)| test.is_met_by(client) == *is_wanted)
    }
}

impl<'a> Test<'a> {
    fn parse(name: &[u8], value: &'a [u8], is_wanted: bool, acl: &Acl) -> Result<Self, CommandError> {
        Ok(match name {
            b"addr" => Self::Address(value),
            b"laddr" => Self::LocalAddress(value),
            b"ip" => Self::Ip(value),
            b"name" => Self::Name(value),
            b"lib-name" => Self::LibraryName(value),
            b"lib-ver" => Self::LibraryVersion(value),
            b"db" => Self::Database(database(if is_wanted { "DB" } else { "NOT-DB" }, value)?),
            b"maxage" if is_wanted => Self::AgeAtLeast(seconds("maxage", value)?),
            b"idle" if is_wanted => Self::IdleAtLeast(seconds("idle", value)?),
            b"flags" => Self::Flags(letters("flags", FLAGS, value, is_wanted)?),
            b"capa" => Self::Capabilities(letters("capa", CAPABILITIES, value, is_wanted)?),
            b"type" => Self::Type(client_type(value)?),
            b"user" if acl.user(value).is_some() => Self::User(value),
            b"user" => return Err(CommandError::quoting("ERR No such user '", value, "'")),
            _ => return Err(CommandError::SYNTAX),
        })
    }

    fn is_met_by(&self, client: &View<'_>) -> bool {
        let (endpoints, profile) = (&client.handle.endpoints, &client.profile);
        let is_named = |own: &[u8], name: &[u8]| !own.is_empty() && own == name;
        match self {
            Self::Ids(ids) => ids.contains(&client.handle.id),
            Self::Address(address) => endpoints.peer.as_bytes() == *address,
            Self::LocalAddress(address) => endpoints.local.as_bytes() == *address,
            Self::Ip(ip) => endpoints.peer_ip().is_some_and(|own| own.as_bytes() == *ip),
            Self::Name(name) => is_named(&profile.name, name),
            Self::LibraryName(name) => is_named(&profile.library_name, name),
            Self::LibraryVersion(version) => is_named(&profile.library_version, version),
            Self::Database(database) => client.activity.database == *database,
            Self::AgeAtLeast(seconds) => client.age_seconds() >= *seconds,
            Self::IdleAtLeast(seconds) => client.idle_seconds() >= *seconds,
            Self::Flags(flags) => flags.iter().all(|&flag| client.flags().contains(char::from(flag))),
            Self::Capabilities(capabilities) => {
                capabilities.is_empty() || client.activity.traits.contains(Traits::FOLLOWS_REDIRECTS)
            }
            Self::Type(class) if client.activity.traits.contains(Traits::REPLICA) => *class == Class::Replica,
            Self::Type(class) => *class == if client.is_subscriber() { Class::Subscriber } else { Class::Normal },
            Self::User(name) => profile.user_name() == *name,
        }
    }
}

/// The ids up to the first argument that is not a number, which starts the next filter.
fn leading_ids(arguments: &[&[u8]]) -> Result<Vec<u64>, CommandError> {
    const NOT_POSITIVE: CommandError = CommandError::Fixed("ERR client-id should be greater than 0");
    let numbers = arguments.iter().map_while(|text| parse_integer(text));
    numbers.map(|id| if id > 0 { Ok(id.unsigned_abs()) } else { Err(NOT_POSITIVE) }).collect()
}

fn not_an_integer(filter: &str) -> CommandError {
    CommandError::new(format!("ERR {filter} is not an integer or out of range"))
}

fn seconds(filter: &str, text: &[u8]) -> Result<i64, CommandError> {
    match parse_integer(text).ok_or_else(|| not_an_integer(filter))? {
        ..=0 => Err(CommandError::new(format!("ERR {filter} should be greater than 0"))),
        seconds => Ok(seconds),
    }
}

fn database(filter: &str, text: &[u8]) -> Result<Database, CommandError> {
    let number = parse_integer(text).and_then(|number| i32::try_from(number).ok());
    let number = number.ok_or_else(|| not_an_integer(filter))?;
    (usize::try_from(number).ok().and_then(Database::new)).ok_or_else(|| {
        CommandError::new(format!("ERR {filter} number should be between 0 and {}", Database::COUNT - 1))
    })
}

fn letters(filter: &str, known: &[u8], text: &[u8], is_wanted: bool) -> Result<BTreeSet<u8>, CommandError> {
    if text.iter().all(|letter| known.contains(letter)) {
        return Ok(known.iter().copied().filter(|letter| text.contains(letter)).collect());
    }
    let which = if is_wanted { "provided".to_owned() } else { format!("NOT-{}", filter.to_uppercase()) };
    Err(CommandError::quoting(&format!("ERR Unknown {filter} found in the {which} filter: "), text, ""))
}

fn client_type(name: &[u8]) -> Result<Class, CommandError> {
    let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
    Ok(match () {
        () if is("normal") => Class::Normal,
        () if is("pubsub") => Class::Subscriber,
        () if is("replica") || is("slave") => Class::Replica,
        () if is("primary") || is("master") => Class::Primary,
        () => return Err(CommandError::quoting("ERR Unknown client type '", name, "'")),
    })
}
