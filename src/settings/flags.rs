//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::error::{nearest, replaced, unknown};
use super::layers::Texts;
use super::syntax::Shape;
use super::table::{DEFINITIONS, Definition};
use crate::failure::Failure;

/// What the command line asks for.
pub(super) enum Request {
    Serve {
        config: Option<PathBuf>,
        texts: Texts,
    },
    Check {
        dir: PathBuf,
        repair: Option<PathBuf>,
    },
    /// `--help` or `--version`.
    Print(String),
}

/// Reads the arguments that follow the program's name.
pub(super) fn read(arguments: impl IntoIterator<Item = OsString>) -> Result<Request, Failure> {
    let matches = match command().try_get_matches_from(attach_list_words(arguments)) {
        Ok(matches) => matches,
        Err(error) if error.use_stderr() => return Err(explain(&error)),
        Err(text) => return Ok(Request::Print(text.to_string())),
    };
    if let Some(check) = matches.subcommand_matches("check") {
        return read_check(check);
    }
    let given = DEFINITIONS.iter().filter_map(|definition| {
        let words: Vec<&str> = matches.get_many::<String>(definition.name)?.map(String::as_str).collect();
        Some((definition.name, words.join(" ")))
    });
    Ok(Request::Serve { texts: given.collect(), config: matches.get_one("config").cloned() })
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
    Command::new("almandine")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .after_help(
            "Each setting is also a key of the file and a variable: --index-max-size is ALMANDINE_INDEX_MAX_SIZE.\n\
             Flags override variables, and variables override the file.",
        )
        .no_binary_name(true)
        .args_override_self(true)
        .arg(config.help("A TOML file of settings"))
        .args(DEFINITIONS.iter().map(flag))
        .subcommand(check_command())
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
        Shape::Word => ("WORD", ArgAction::Set),
        Shape::List => ("WORDS", ArgAction::Append),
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
}

/// Rewrites `--bind a -b` as `--bind=a --bind=-b`. A list runs up to the next flag and its words may start with one
/// hyphen, whereas clap lets a list take either no such word or every later flag as well.
fn attach_list_words(arguments: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let is_word = |argument: &OsString| !matches!(argument.as_encoded_bytes(), [b'-', b'-', ..] | b"-h" | b"-V");
    let mut arguments = arguments.into_iter().peekable();
    let mut rewritten = Vec::new();
    while let Some(argument) = arguments.next() {
        let definition = argument.to_str().and_then(|text| text.strip_prefix("--")).and_then(Definition::named);
        if definition.is_some_and(|definition| definition.shape == Shape::List) && arguments.peek().is_some_and(is_word)
        {
            while let Some(word) = arguments.next_if(is_word) {
                rewritten.push(OsString::from_iter([argument.clone(), "=".into(), word]));
            }
        } else {
            rewritten.push(argument);
        }
    }
    rewritten
}

fn explain(error: &clap::Error) -> Failure {
    let argument = error
        .get(ContextKind::InvalidSubcommand)
        .or(error.get(ContextKind::InvalidArg))
        .map(ToString::to_string)
        .unwrap_or_default();
    match error.kind() {
        ErrorKind::UnknownArgument if argument.starts_with('-') => {
            let suggestion = nearest(&argument, &["config", "help", "version"]).map(|name| format!("--{name}"));
            let message = format!("unknown flag {argument} on the command line");
            replaced(&message, argument.trim_start_matches('-'), "--").unwrap_or_else(|| unknown(message, suggestion))
        }
        ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand | ErrorKind::ArgumentConflict => Failure::new(
            format!("unexpected argument {argument:?} on the command line"),
            "give a setting as --NAME VALUE, and a TOML file of settings as --config FILE",
        ),
        _ => {
            let text = error.to_string();
            let message = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
            Failure::new(message, "`almandine --help` lists the flags and their values")
        }
    }
}
