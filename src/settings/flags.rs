//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::error::{nearest, replaced, unknown};
use super::layers::Texts;
use super::line;
use super::syntax::Shape;
use super::table::{Definition, Kind};
use crate::cluster::Tool;
use crate::failure::Failure;
use crate::transfer::Transfer;

/// What the command line asks for.
pub(super) enum Request {
    Serve {
        config: Option<PathBuf>,
        texts: Texts,
        /// `--check-config`.
        only_lists: bool,
    },
    Check {
        dir: PathBuf,
        repair: Option<PathBuf>,
    },
    Transfer(Transfer),
    Cluster(Tool),
    /// `--help` or `--version`.
    Print(String),
}

/// Reads the arguments that follow the program's name.
pub(super) fn read(arguments: impl IntoIterator<Item = OsString>) -> Result<Request, Failure> {
    let matches = match command().try_get_matches_from(attach_words(arguments)?) {
        Ok(matches) => matches,
        Err(error) if error.use_stderr() => return Err(explain(&error)),
        Err(text) => return Ok(Request::Print(text.to_string())),
    };
    if let Some(check) = matches.subcommand_matches("check") {
        return read_check(check);
    }
    if let Some(transfer) = Transfer::read(&matches) {
        return transfer.map(Request::Transfer);
    }
    if let Some(tool) = Tool::read(&matches) {
        return Ok(Request::Cluster(tool));
    }
    let given = Definition::all().filter_map(|definition| {
        let words: Vec<&str> = matches.get_many::<String>(definition.name)?.map(String::as_str).collect();
        Some((definition.name, words.join(if definition.shape == Shape::Lines { "\n" } else { " " })))
    });
    let (config, only_lists) = (matches.get_one("config").cloned(), matches.get_flag("check-config"));
    Ok(Request::Serve { texts: given.collect(), config, only_lists })
}

fn read_check(matches: &ArgMatches) -> Result<Request, Failure> {
    let (dir, target) = match [matches.get_one::<PathBuf>("dir"), matches.get_one("repair")] {
        [Some(dir), target] => (dir, target.cloned()),
        [None, Some(dir)] => (dir, None),
        [None, None] => return Err(Failure::new("`check` needs a folder", "almandine check DIR [--repair [NEW_DIR]]")),
    };
    let beside = || dir.canonicalize().as_ref().unwrap_or(dir).with_added_extension("repaired");
    Ok(Request::Check {
        dir: dir.clone(),
        repair: matches.contains_id("repair").then(|| target.unwrap_or_else(beside)),
    })
}

fn command() -> Command {
    let config = Arg::new("config").long("config").value_name("FILE").value_parser(clap::value_parser!(PathBuf));
    let check_config = Arg::new("check-config").long("check-config").action(ArgAction::SetTrue);
    Command::new("almandine")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .after_help(
            "Each setting is also a key of the file and a variable: --index-max-size is ALMANDINE_INDEX_MAX_SIZE.\n\
             Flags override variables, and variables override the file. Redis's other settings are accepted where they\n\
             cannot matter, and refused where they would.",
        )
        .override_usage("almandine [FILE] [OPTIONS]\n       almandine <COMMAND>")
        .no_binary_name(true)
        .args_override_self(true)
        .arg(config.help("A file of settings: TOML or a redis.conf. As the first argument it needs no flag"))
        .arg(check_config.help("Prints the settings in force, without passwords, and exits"))
        .args(Definition::all().map(flag))
        .subcommand(check_command())
        .subcommands(Transfer::subcommands())
        .subcommand(Tool::subcommand())
        .args_conflicts_with_subcommands(true)
        .disable_help_subcommand(true)
}

fn check_command() -> Command {
    let path = |name: &'static str, value: &'static str| {
        Arg::new(name).value_name(value).value_parser(clap::value_parser!(PathBuf))
    };
    let repair = path("repair", "NEW_DIR").long("repair").num_args(0..=1);
    Command::new("check")
        .about("Verifies a data folder without changing it, and says what can be recovered")
        .override_usage("almandine check DIR [--repair [NEW_DIR]]")
        .after_help(
            "The exit status is 0 if a server would start from DIR, 2 if it would not, and 1 after any other error. \
             With --repair it is 0 if NEW_DIR has a state that the store has been in, and 2 if keys are lost.",
        )
        .arg(path("dir", "DIR").help("The data folder"))
        .arg(repair.help("Writes what can be recovered to a new folder [default: DIR.repaired]"))
}

fn flag(definition: &Definition) -> Arg {
    let (value_name, action) = match definition.shape {
        Shape::Number => ("NUMBER", ArgAction::Set),
        Shape::Size => ("SIZE", ArgAction::Set),
        Shape::Octal => ("MODE", ArgAction::Set),
        Shape::Path => ("PATH", ArgAction::Set),
        Shape::Word | Shape::Secret => ("WORD", ArgAction::Set),
        Shape::List | Shape::Lines => ("WORDS", ArgAction::Append),
    };
    let help = match definition.default {
        "" => definition.help.to_owned(),
        default => format!("{} [default: {default}]", definition.help),
    };
    Arg::new(definition.name)
        .long(definition.name)
        .aliases(definition.names().skip(1))
        .value_name(value_name)
        .action(action)
        .allow_negative_numbers(true)
        .help(help)
        .hide(!matches!(definition.kind, Kind::Own(_)))
}

/// Rewrites `--bind a -b` as `--bind=a --bind=-b`. A list runs up to the next flag and its words may start with one
/// hyphen, whereas clap lets a list take either no such word or every later flag as well.
///
/// The same keeps a password from being taken for a flag, and quoted in an error. A file that comes first gets its `--config`.
fn attach_words(arguments: impl IntoIterator<Item = OsString>) -> Result<Vec<OsString>, Failure> {
    let is_word = |argument: &OsString| !matches!(argument.as_encoded_bytes(), [b'-', b'-', ..] | b"-h" | b"-V");
    let is_file =
        |word: &OsString| !word.as_encoded_bytes().starts_with(b"-") && command().find_subcommand(word).is_none();
    let attached = |flag: &OsString, word: OsString| OsString::from_iter([flag.clone(), "=".into(), word]);
    let mut arguments = arguments.into_iter().peekable();
    let mut rewritten: Vec<OsString> = arguments.next_if(|first| first == "--check-config").into_iter().collect();
    rewritten.extend(arguments.next_if(is_file).map(|file| attached(&"--config".into(), file)));
    while let Some(argument) = arguments.next() {
        let flag = argument.to_string_lossy().into_owned();
        let (flag, has_value) = flag.split_once('=').map_or((&*flag, false), |(flag, _)| (flag, true));
        let shape = flag.strip_prefix("--").and_then(Definition::named).map(|definition| definition.shape);
        let takes_words = shape.is_some_and(|shape| shape.is_secret() || shape == Shape::List && !has_value);
        let mut words: Vec<OsString> =
            std::iter::from_fn(|| arguments.next_if(|next| takes_words && is_word(next))).collect();
        if shape == Some(Shape::Secret) && words.is_empty() && !has_value {
            let is_flag = |next: &OsString| {
                let name = next.to_string_lossy();
                let name = name.trim_start_matches('-').split('=').next();
                command().get_arguments().any(|known| known.get_long() == name)
            };
            words.extend(arguments.next_if(|next| !is_flag(next)));
        }
        if words.is_empty() {
            rewritten.push(argument);
        } else if has_value || shape == Some(Shape::Secret) && words.len() > 1 {
            return Err(Failure::new(
                format!("{flag} has more than one value"),
                "put a value that has spaces in quotes",
            ));
        } else if shape == Some(Shape::Lines) && words.len() > 1 {
            let words: Option<Vec<&str>> = words.iter().map(|word| word.to_str()).collect();
            let words =
                words.ok_or_else(|| Failure::new(format!("{flag} is not valid UTF-8"), "give it UTF-8 text"))?;
            rewritten.push(attached(&argument, line::join(&words).into()));
        } else {
            rewritten.extend(words.into_iter().map(|word| attached(&argument, word)));
        }
    }
    Ok(rewritten)
}

fn explain(error: &clap::Error) -> Failure {
    let argument = error
        .get(ContextKind::InvalidSubcommand)
        .or(error.get(ContextKind::InvalidArg))
        .map(ToString::to_string)
        .unwrap_or_default();
    match error.kind() {
        ErrorKind::UnknownArgument if argument.starts_with('-') => {
            let suggestion =
                nearest(&argument, &["config", "check-config", "help", "version"]).map(|name| format!("--{name}"));
            let message = format!("unknown flag {argument} on the command line");
            replaced(&message, argument.trim_start_matches('-'), "--").unwrap_or_else(|| unknown(message, suggestion))
        }
        ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand | ErrorKind::ArgumentConflict => Failure::new(
            format!("unexpected argument {argument:?} on the command line"),
            "give a setting as --NAME VALUE, and a file of settings first, or as --config FILE",
        ),
        ErrorKind::MissingSubcommand | ErrorKind::MissingRequiredArgument => Failure::new(
            "`cluster` needs to be told what to do",
            "almandine cluster demo, or almandine cluster rebalance HOST:PORT",
        ),
        _ => {
            let text = error.to_string();
            let message = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
            Failure::new(message, "`almandine --help` lists the flags and their values")
        }
    }
}
