//! MULTI and WATCH, around the commands of every other family.

use std::sync::LazyLock;

use crate::differential::command::{Command, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::{Comparison, Generator};

pub const GENERATORS: &[Generator] = &[
    Generator::new("discard", 2, |_| vec![]),
    Generator::new("exec", 2, |_| vec![]),
    Generator::new("multi", 25, |_| vec![]).within(transaction),
    Generator::new("unwatch", 2, |_| vec![]),
    Generator::new("watch", 60, Dice::keys).within(watch_one_command),
];

/// Those whose replies can be compared when EXEC gives them.
static QUEUEABLE: LazyLock<Vec<&Generator>> = LazyLock::new(|| {
    let is_plain = |generator: &&Generator| !matches!(generator.comparison, Comparison::Dialogue(_));
    super::chosen()
        .iter()
        .copied()
        .filter(is_plain)
        .filter(|generator| !["multi", "watch"].contains(&generator.name))
        .collect()
});

fn transaction(dice: &mut Dice, multi: Command) -> Vec<Command> {
    // A MULTI with stray words opens nothing, and what follows may block.
    let mut commands = if multi.len() == 1 { vec![multi] } else { vec![multi, arguments!["MULTI"]] };
    for _ in 0..dice.pick(&[0, 1, 2, 3, 5, 20]) {
        let mut made = super::draw(dice, &QUEUEABLE).generate(dice);
        let is = |command: &Command, names: &[&str]| {
            names.iter().any(|name| command[0].eq_ignore_ascii_case(name.as_bytes()))
        };
        made.retain(|command| !is(command, &["multi", "exec", "discard"]));
        let is_plain = |command: &Command| !matches!(super::comparison(command), Comparison::Dialogue(_));
        if made.iter().all(|command| is_plain(command) && !is(command, &["reset", "quit"])) {
            commands.extend(made);
        }
    }
    commands.extend(match dice.below(20) {
        0 => vec![arguments!["DISCARD"]],
        1 => vec![arguments!["EXEC", "now"]],
        2 => vec![arguments!["MULTI"], arguments!["EXEC"]],
        3 => vec![arguments!["WATCH", "k0"], arguments!["EXEC"]],
        _ => vec![arguments!["EXEC"]],
    });
    commands
}

/// Shows whether a command counts as a write to its keys, which it must do exactly when it does in Valkey.
fn watch_one_command(dice: &mut Dice, watch: Command) -> Vec<Command> {
    let made = super::draw(dice, &QUEUEABLE).generate(dice);
    let candidates = made.iter().flat_map(|command| command.iter().skip(1).take(4).cloned());
    let own_keys = std::iter::once(b"WATCH".to_vec()).chain(candidates).collect();
    let watch = if dice.one_in(4) { watch } else { own_keys };
    [vec![watch], made, vec![arguments!["MULTI"], arguments!["EXEC"]]].concat()
}
