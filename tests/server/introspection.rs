//! COMMAND and HELP. The peer tests compare each command's description with Valkey's.

use almandine_harness::{Value, wait_until};

use crate::launch::almandine;

fn texts(reply: &Value) -> Vec<String> {
    reply.items().iter().map(Value::text).collect()
}

#[test]
fn every_listed_command_has_a_description_and_a_summary() {
    let server = almandine(2).start();
    let mut client = server.client();
    let names = texts(&client.run("COMMAND LIST"));
    let commands = names.iter().filter(|name| !name.contains('|'));
    assert_eq!(client.run("COMMAND COUNT").integer(), commands.count() as i64);
    for name in &names {
        let shouted = name.to_uppercase();
        assert_eq!(client.call(&["COMMAND", "INFO", &shouted]).items()[0].items()[0].text(), *name);
        let docs = client.call(&["COMMAND", "DOCS", &shouted]);
        assert!(docs.field(name).unwrap().field("summary").unwrap().text().ends_with('.'), "{docs:?}");
    }
}

#[test]
fn names_that_are_no_commands_are_not_described() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(client.run("COMMAND INFO nothing post get|x client|id|x").items(), [const { Value::NullBulk }; 4]);
    assert_eq!(client.run("COMMAND DOCS nothing host:").items(), []);
    assert_eq!(client.run("COMMAND GETKEYS post k"), Value::error("ERR Invalid command specified"));
}

#[test]
fn command_list_filters_by_pattern_and_by_category() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(texts(&client.run("COMMAND LIST FILTERBY PATTERN CLIENT|I*")), ["client|id", "client|info"]);
    let admin = texts(&client.run("COMMAND LIST FILTERBY ACLCAT admin"));
    assert!(admin.contains(&"config|set".to_owned()) && !admin.contains(&"config|help".to_owned()), "{admin:?}");
    assert_eq!(client.run("COMMAND LIST FILTERBY MODULE any").items(), []);
    assert_eq!(client.run("COMMAND LIST FILTERBY colour red"), Value::error("ERR syntax error"));
}

#[test]
fn help_names_each_subcommand() {
    let server = almandine(2).start();
    let lines = texts(&server.client().run("CONFIG HELP"));
    assert_eq!(lines.iter().skip(1).step_by(2).collect::<Vec<_>>(), ["GET", "SET", "REWRITE", "RESETSTAT", "HELP"]);
}

#[test]
fn a_name_that_is_repeated_without_end_meets_the_output_limit() {
    let server = almandine(2).args(["--client-output-buffer-limit", "normal 1mb 0 0"]).start();
    for subcommand in ["INFO", "DOCS"] {
        let mut client = server.client();
        client.send(&[vec!["COMMAND", subcommand], vec!["client"; 1_000_000]].concat()).unwrap();
        assert_eq!(client.receive_until_closed().unwrap(), b"");
    }
    wait_until("both are counted", || server.client().info("client_output_buffer_limit_disconnections") == "2");
}
