use std::os::unix::ffi::OsStringExt;

use super::*;
use crate::settings::{IoDriver, LogLevel};

type Loaded = Result<(Settings, Vec<String>), Failure>;

pub(super) fn load(arguments: &[&str], variables: &[(&str, &str)]) -> Loaded {
    let Request::Serve { config, texts, .. } = flags::read(arguments.iter().map(OsString::from))? else {
        panic!("{arguments:?} only prints");
    };
    Settings::from_sources(config, texts, variables.iter().map(|&(name, value)| (name.into(), value.into())))
}

fn with_flags(line: &str) -> Loaded {
    load(&line.split(' ').collect::<Vec<_>>(), &[])
}

fn file(content: impl AsRef<[u8]>) -> tempfile::NamedTempFile {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(content.as_ref()).unwrap();
    file
}

/// Errors call the file FILE.
fn with_file(content: impl AsRef<[u8]>) -> Result<Settings, String> {
    let file = file(content);
    let path = file.path().to_str().unwrap();
    load(&["--config", path], &[]).map(|loaded| loaded.0).map_err(|error| error.to_string().replace(path, "FILE"))
}

pub(super) fn shown(settings: &Settings, name: &str) -> String {
    Definition::named(name).unwrap().show(settings)
}

#[test]
fn nothing_needs_to_be_given() {
    let (settings, warnings) = load(&[], &[("PATH", "/bin")]).unwrap();
    assert_eq!((settings.port, settings.threads, settings.index, settings.page), (6379, 0, 1 << 20, 2 << 20));
    assert_eq!((settings.loglevel, settings.io_driver), (LogLevel::Notice, IoDriver::Auto));
    assert_eq!((settings.index_max_size, settings.unixsocket), (None, None));
    assert_eq!(settings.dir, std::env::current_dir().unwrap());
    assert_eq!(warnings, [""; 0]);
}

#[test]
fn flags_override_variables_and_variables_the_file() {
    let file = file("port = 1\nthreads = 1\nmaxclients = 1\n");
    let variables = [("ALMANDINE_PORT", "2"), ("ALMANDINE_THREADS", "2"), ("ALMANDINE_INDEX_MAX_SIZE", "1g")];
    let (settings, _) = load(&["--port", "3", "--config", file.path().to_str().unwrap()], &variables).unwrap();
    assert_eq!((settings.port, settings.threads, settings.maxclients), (3, 2, 1));
    assert_eq!(settings.index_max_size, Some(1 << 30));
}

#[test]
fn a_variable_names_the_file_unless_a_flag_does() {
    let (first, second) = (file("port = 1"), file("port = 2"));
    let variables = [("ALMANDINE_CONFIG", first.path().to_str().unwrap())];
    assert_eq!(load(&[], &variables).unwrap().0.port, 1);
    assert_eq!(load(&["--config", second.path().to_str().unwrap()], &variables).unwrap().0.port, 2);
}

#[test]
fn a_list_runs_up_to_the_next_flag() {
    for arguments in [
        &["--bind", "-::1", "*", "--port", "7"][..],
        &["--bind", "-::1 *", "--port=7"],
        &["--port", "6", "--bind=-::1", "--bind", "*", "--save", "", "--port", "7"],
    ] {
        let (settings, _) = load(arguments, &[]).unwrap();
        assert_eq!((shown(&settings, "bind").as_str(), settings.port), ("-::1 *", 7), "{arguments:?}");
    }
}

#[test]
fn client_classes_that_are_left_out_keep_their_defaults() {
    let limits = with_flags("--client-output-buffer-limit pubsub 1k 1kb 5").unwrap().0.client_output_buffer_limit;
    assert_eq!((limits.pubsub.hard_bytes, limits.pubsub.soft_bytes, limits.pubsub.soft_seconds), (1000, 1024, 5));
    assert_eq!(limits.normal.hard_bytes, 2 << 30);
}

#[test]
fn a_typo_gets_the_nearest_name_in_the_spelling_of_its_source() {
    assert_eq!(
        with_flags("--prot=1").unwrap_err().to_string(),
        "error: unknown flag --prot on the command line\nhelp:  did you mean --port?"
    );
    assert_eq!(
        load(&[], &[("ALMANDINE_INDEX_MAXSIZE", "1g")]).unwrap_err().to_string(),
        "error: unknown variable ALMANDINE_INDEX_MAXSIZE in the environment\n\
         help:  did you mean ALMANDINE_INDEX_MAX_SIZE?"
    );
    assert_eq!(
        with_file("log_level = 'debug'").unwrap_err(),
        "error: unknown key \"log_level\" in FILE, line 1\nhelp:  did you mean \"loglevel\"?"
    );
    assert_eq!(with_flags("--confg x").unwrap_err().help, "did you mean --config?");
    assert!(with_flags("--colour x").unwrap_err().help.contains("--help"));
}

#[test]
fn variables_of_container_links_only_warn() {
    let variables = [
        ("ALMANDINE_PORT", "tcp://127.0.0.1:6380"),
        ("ALMANDINE_PORT_6379_TCP", "tcp://127.0.0.1:6380"),
        ("ALMANDINE_SERVICE_HOST", "127.0.0.1"),
        ("ALMANDINE_SERVICE_PORT", "6380"),
        ("ALMANDINE_NAME", "/web/almandine"),
        ("ALMANDINE_TEST_IO_DRIVER", "epoll"),
    ];
    let (settings, warnings) = load(&[], &variables).unwrap();
    assert_eq!(settings, load(&[], &[]).unwrap().0);
    assert_eq!(warnings.len(), 5);
    assert!(warnings.iter().zip(variables).all(|(warning, (name, _))| warning.contains(name)), "{warnings:?}");
}

#[test]
fn a_bad_value_is_reported_with_its_source() {
    let reason = "argument must be between 0 and 1024 inclusive";
    assert_eq!(with_flags("--threads -1").unwrap_err().message, format!("cannot use \"-1\" for --threads: {reason}"));
    assert_eq!(
        load(&[], &[("ALMANDINE_THREADS", "1025")]).unwrap_err().message,
        format!("cannot use \"1025\" for ALMANDINE_THREADS: {reason}")
    );
    assert!(with_file("threads = -1").unwrap_err().contains(&format!("for threads in FILE, line 1: {reason}")));
}

#[test]
fn command_lines_that_cannot_be_honoured_are_refused() {
    for (line, cause) in [
        ("--port 0", "nothing to listen on: --port is 0"),
        ("--index-max-size 64k", "--index-max-size is 64kb, less than the default index, which is 1mb"),
        ("--databases 4", "between 16 and 16"),
        ("--save 60", "Invalid save parameters"),
        ("--appendonly maybe", "'yes' or 'no'"),
        ("--io-driver kqueue", "auto, io_uring, epoll"),
        ("--dir Cargo.toml", "not a directory"),
        ("--dir no/such/place", "No such file"),
        ("--config no/such/file", "cannot read no/such/file: No such file"),
        ("--bind --port 1", "a value is required for '--bind"),
        ("--port 1 redis.conf", "--config FILE"),
        ("--tls-port 6379", "the default port and --tls-port are both 6379"),
    ] {
        let error = with_flags(line).unwrap_err().to_string();
        assert!(error.contains(cause), "{line}: {error}");
    }
    assert_eq!(with_flags("--port 0 --unixsocket a.sock").unwrap().0.unixsocket, Some("a.sock".into()));
}

#[test]
fn only_our_own_variables_must_be_utf8() {
    let with = |name: &str| Settings::from_sources(None, Texts::new(), [(name.into(), OsString::from_vec(vec![255]))]);
    assert!(with("OTHER").is_ok());
    assert_eq!(with("ALMANDINE_DIR").unwrap_err().message, "the variable ALMANDINE_DIR is not valid UTF-8");
}

#[test]
fn help_lists_every_setting_and_version_the_version() {
    let printed = |arguments: &[&str]| match flags::read(arguments.iter().map(OsString::from)) {
        Ok(Request::Print(text)) => text,
        _ => panic!("{arguments:?} prints nothing"),
    };
    let help = printed(&["--bind", "*", "-h"]);
    assert!(DEFINITIONS.iter().all(|each| help.contains(&format!("--{} ", each.name)) && help.contains(each.help)));
    assert_eq!(printed(&["--version"]), format!("almandine {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn the_file_takes_numbers_arrays_and_booleans() {
    let settings = with_file("page = 65_536\nbind = ['*', '-::*']\nappendonly = false\nsave = []").unwrap();
    assert_eq!((settings.page, shown(&settings, "bind").as_str()), (65_536, "* -::*"));
}

#[test]
fn the_file_may_come_from_windows() {
    let settings = with_file("\u{feff}port = 7\r\nunixsocket = \"é.sock\"\r\n").unwrap();
    assert_eq!((settings.port, settings.unixsocket), (7, Some("é.sock".into())));
}

#[test]
fn a_file_that_could_be_misread_is_refused() {
    let utf16: Vec<u8> = "\u{feff}port = 7".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (content, cause) in [
        (&utf16[..], "UTF-16"),
        (b"port = 7\ndir = '\xe9'", "line 2 is not valid UTF-8"),
        (b"port = 7\nport = 8", "line 2"),
        (b"port = 7\nthreads 7", "line 2"),
        (b"lua-time-limit = 1\nbusy-reply-threshold = 2", "another name"),
        (b"[server]\nport = 7", "unexpected table [server]"),
        (b"unixsocketperm = 0o770", "unixsocketperm = \"770\""),
        (b"port = 7.5", "wrong type"),
        (b"dir = ['a', 'b']", "wrong type"),
        (&vec![b'\n'; 2 << 20], "larger than 1 MB"),
    ] {
        let error = with_file(content).unwrap_err();
        assert!(error.contains(cause) && error.contains("FILE"), "{cause}: {error}");
    }
}

#[test]
fn the_manuals_example_file_loads() {
    let manual = include_str!("../../../docs/configuration.md");
    let example = manual.split("```toml").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    assert_eq!(with_file(example).unwrap().unixsocketperm, 0o770);
}
