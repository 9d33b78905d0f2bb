//! docs/commands.md is what the command table says.

use std::fmt::Write;
use std::{env, fs};

use almandine_harness::Value;

use crate::launch::almandine;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");

const OPENING: &str = "\
# Commands

Each takes the arguments and options that it has in Valkey 9.1. Those marked † come from Garnet.
[compatibility.md](compatibility.md) gives their arguments, and every difference from Valkey.

This page is generated from the command table: `ALMANDINE_TEST_REWRITE=1 cargo test --test server reference`.
";

#[test]
fn the_command_reference_is_up_to_date() {
    let server = almandine(1).start();
    let mut client = server.client();
    let all = client.run("COMMAND DOCS");
    let mut sections: Vec<(String, Vec<String>)> = Vec::new();
    for (name, docs) in all.pairs() {
        let group = docs.field("group").unwrap().text();
        if sections.last().is_none_or(|(last, _)| *last != group) {
            sections.push((group, Vec::new()));
        }
        for (name, docs) in
            [(name, docs)].into_iter().chain(docs.field("subcommands").into_iter().flat_map(Value::pairs))
        {
            let info = client.call(&["COMMAND", "INFO", &name.text()]).items()[0].clone();
            let (name, arity) = (name.text().to_uppercase().replace('|', " "), info.items()[1].integer());
            let count = arity.unsigned_abs() as usize - name.split(' ').count();
            let categories: Vec<String> =
                info.items()[6].items().iter().map(|word| word.text().replace('@', "")).collect();
            sections.last_mut().unwrap().1.push(format!(
                "| {name}{} | {count}{} | {} | {} |",
                if docs.field("module").is_some() { " †" } else { "" },
                if arity < 0 { "+" } else { "" },
                docs.field("summary").unwrap().text(),
                categories.join(", "),
            ));
        }
    }
    let mut page = OPENING.to_owned();
    for (group, mut rows) in sections {
        rows.sort_by_key(|row| row[2..].split(" |").next().unwrap().to_owned());
        let title = group[..1].to_uppercase() + &group[1..].replace('-', " ").replace("yperloglog", "yperLogLog");
        write!(page, "\n## {title}\n\n| Command | Arguments | What it does | Categories |\n|---|---|---|---|\n")
            .unwrap();
        rows.iter().for_each(|row| writeln!(page, "{row}").unwrap());
    }
    if env::var_os("ALMANDINE_TEST_REWRITE").is_some() {
        fs::write(PATH, &page).unwrap();
    }
    assert!(fs::read_to_string(PATH).unwrap() == page, "docs/commands.md is out of date: its opening says what to run");
}
