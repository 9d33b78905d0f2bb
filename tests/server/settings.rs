//! Settings come from defaults, a file, variables, flags and CONFIG SET, each overriding those before.

use almandine_harness::{Client, Launch, Value, wait_until};

use crate::launch::almandine;

fn setting(client: &mut Client, name: &str) -> String {
    client.call(&["CONFIG", "GET", name]).field(name).unwrap_or_else(|| panic!("CONFIG GET lacks {name}")).text()
}

fn with_file(content: &str) -> Launch {
    almandine(2).file("settings.toml", content).args(["--config", "settings.toml"])
}

#[track_caller]
fn refuses_to_start(launch: &Launch, naming: &str) {
    let error = launch.try_start().unwrap_err();
    assert!(error.status.and_then(|status| status.code()).is_some_and(|code| code != 0), "{error}");
    assert!(error.output.contains(naming) && !error.output.contains("panicked"), "{error}");
}

#[test]
fn the_defaults_are_those_of_redis_but_for_a_limit_on_output() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(setting(&mut client, "proto-max-bulk-len"), "536870912");
    assert_eq!(setting(&mut client, "client-query-buffer-limit"), "1073741824");
    assert!(setting(&mut client, "client-output-buffer-limit").starts_with("normal 2147483648 0 0 "));
    assert_eq!(setting(&mut client, "databases"), "16");
    assert_eq!(setting(&mut client, "port"), server.port().to_string());
}

#[test]
fn a_flag_overrides_a_variable_which_overrides_the_file() {
    let server = with_file("maxclients = 11\nproto-max-bulk-len = \"2mb\"\nclient-query-buffer-limit = \"3mb\"\n")
        .env("ALMANDINE_MAXCLIENTS", "22")
        .env("ALMANDINE_PROTO_MAX_BULK_LEN", "4mb")
        .args(["--maxclients", "33"])
        .start();
    let mut client = server.client();
    assert_eq!(setting(&mut client, "client-query-buffer-limit"), "3145728");
    assert_eq!(setting(&mut client, "proto-max-bulk-len"), "4194304");
    assert_eq!(setting(&mut client, "maxclients"), "33");

    assert_eq!(client.run("CONFIG SET maxclients 44"), Value::ok());
    assert_eq!(setting(&mut server.client(), "maxclients"), "44");
}

#[test]
fn a_mistyped_flag_gets_the_nearest_name() {
    refuses_to_start(&almandine(2).args(["--maxcleints", "5"]), "maxclients");
}

#[test]
fn a_mistyped_name_in_the_file_gets_the_nearest_name() {
    refuses_to_start(&with_file("maxcleints = 5\n"), "maxclients");
}

#[test]
fn a_mistyped_variable_gets_the_nearest_name() {
    let server = almandine(2).env("ALMANDINE_MAXCLEINTS", "5").spawn();
    wait_until("the right name is suggested", || server.stderr().to_lowercase().contains("maxclients"));
}

#[test]
fn a_bad_value_is_refused_with_the_name_of_its_setting() {
    for (name, value) in
        [("maxclients", "many"), ("proto-max-bulk-len", "5 parsecs"), ("loglevel", "loud"), ("page", "1")]
    {
        refuses_to_start(&almandine(2).args([&format!("--{name}"), value]), name);
    }
}

#[test]
fn a_missing_or_broken_file_is_refused_by_name() {
    refuses_to_start(&almandine(2).args(["--config", "absent.toml"]), "absent.toml");
    refuses_to_start(&with_file("maxclients = = 5\n"), "settings.toml");
}

#[test]
fn config_get_shows_the_directory() {
    let other = tempfile::tempdir().unwrap();
    let dir = other.path().canonicalize().unwrap();
    let server = almandine(2).args(["--dir", dir.to_str().unwrap()]).start();
    assert_eq!(setting(&mut server.client(), "dir"), dir.to_str().unwrap());
}

#[test]
fn config_get_takes_several_globs_and_lists_each_setting_once() {
    let server = almandine(2).start();
    let mut client = server.client();
    client.run("HELLO 3");
    let reply = client.run("CONFIG GET MAXCLIENT? maxclients proto-max-b* nothing");
    assert!(matches!(reply, Value::Map(_)), "{reply:?}");
    let mut names: Vec<String> = reply.pairs().into_iter().map(|(name, _)| name.text()).collect();
    names.sort();
    assert_eq!(names, ["maxclients", "proto-max-bulk-len"]);
}

#[test]
fn config_set_changes_all_of_its_settings_or_none() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(client.run("CONFIG SET maxclients 50 proto-max-bulk-len 2mb"), Value::ok());
    for (rest, cause) in [
        ("proto-max-bulk-len lots", "ERR CONFIG SET failed (possibly related to argument 'proto-max-bulk-len') - "),
        (
            "databases 4",
            "ERR CONFIG SET failed (possibly related to argument 'databases') - can't set immutable config",
        ),
        ("nothing 1", "ERR Unknown option or number of arguments for CONFIG SET - 'nothing'"),
    ] {
        let error = client.run(&format!("CONFIG SET maxclients 60 {rest}")).error_text();
        assert!(error.starts_with(cause), "{error}");
        assert_eq!(setting(&mut client, "maxclients"), "50");
        assert_eq!(setting(&mut client, "proto-max-bulk-len"), "2097152");
    }
}

#[test]
fn a_setting_without_effect_is_remembered_and_reported_once() {
    let launch =
        almandine(2).file("redis.conf", "hash-max-ziplist-entries 9\n").args(["--config", "redis.conf", "--hz", "20"]);
    let server = launch.start();
    let mut client = server.client();
    assert_eq!([setting(&mut client, "hash-max-listpack-entries"), setting(&mut client, "hz")], ["9", "20"]);
    for _ in 0..2 {
        assert_eq!(client.run("CONFIG SET hz 30 hll-sparse-max-bytes 2mb import-mode no"), Value::ok());
    }
    assert_eq!([setting(&mut client, "hll-sparse-max-bytes"), setting(&mut client, "hz")], ["2097152", "30"]);
    let log = server.stderr();
    let reports: Vec<&str> = log.lines().filter_map(|line| Some(line.split_once("no effect here: ")?.1)).collect();
    assert_eq!(reports, ["hash-max-listpack-entries, hz", "hll-sparse-max-bytes"]);
}

#[test]
fn a_path_can_be_set_only_where_that_is_enabled() {
    for (permission, is_allowed) in [("no", false), ("local", true), ("yes", true)] {
        let server = almandine(1).args(["--enable-protected-configs", permission]).start();
        let mut client = server.client();
        assert_eq!(client.run("CONFIG SET timeout 500 TLS-cert-file x") == Value::ok(), is_allowed);
        assert_eq!(setting(&mut client, "timeout") == "500", is_allowed);
        for name in ["dir", "dbfilename"] {
            let error = client.call(&["CONFIG", "SET", name, "x"]).error_text();
            assert!(error.ends_with(if is_allowed { "immutable config" } else { "protected config" }), "{error}");
        }
        assert!(client.run("CONFIG SET logfile x").error_text().ends_with("immutable config"));
    }
}

#[test]
fn check_config_prints_the_settings_and_starts_nothing() {
    let launch =
        with_file("maxmemory = '2gb'\nrequirepass = 'hunter2'\nlogfile = 'log'\nhz = 5\n").args(["--check-config"]);
    let mut check = launch.spawn();
    assert!(check.wait().success() && !check.dir().join("log").exists());
    assert!(check.stdout().contains("\nmaxmemory 2gb\n") && check.stderr().contains("no effect here: hz"));
    assert!(!check.output().contains("hunter2"));
    assert_eq!(launch.args(["--tls-port", "1"]).spawn().wait().code(), Some(1));
}
