//! Whether the random requests have every command that writes.

use std::collections::BTreeSet;

use almandine_harness::requests::FAMILIES;

use crate::dispatch::{Flags, Table};

#[test]
fn every_command_that_writes_is_sent() {
    let templates = FAMILIES.iter().copied().flatten().map(|(_, text)| text.to_lowercase());
    let sent: BTreeSet<String> = templates
        .flat_map(|text| {
            let [names, seconds] = [0, 1].map(|at| text.split(' ').nth(at).unwrap_or_default().split('|'));
            names
                .flat_map(|name| seconds.clone().map(move |second| format!("{name}|{second}")).chain([name.into()]))
                .collect::<Vec<_>>()
        })
        .collect();
    let table = Table::new();
    let commands = table.listed().flat_map(|listed| listed.command.subcommands.iter().chain([listed.command]));
    // The model knows of keys alone, and there is no other server.
    let writers = commands.filter(|command| {
        command.flags.contains(Flags::WRITE)
            && !command.name.starts_with("function|")
            && !["migrate", "restore-asking"].contains(&command.name)
    });
    assert_eq!(writers.map(|command| command.name).filter(|&name| !sent.contains(name)).collect::<Vec<_>>(), [""; 0]);
}
