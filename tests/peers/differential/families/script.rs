//! Commands from inside a script, which declares none of their keys.

use super::super::command::arguments;
use super::super::generator::{Comparison, Generator};
use super::{comparison, draw, generators};

const FORWARDERS: [&str; 3] = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) local reply = redis.pcall(unpack(ARGV)) return type(reply) == 'table' and (reply.map or reply.set) and 1 or reply",
];

pub const GENERATORS: &[Generator] = &[Generator::new("eval", 100, |_| Vec::new()).within(|dice, _| {
    let is_plain =
        |generator: &&Generator| generator.name != "eval" && matches!(generator.comparison, Comparison::Exact);
    let mut commands = draw(dice, &generators().filter(is_plain).collect::<Vec<_>>()).generate(dice);
    // One that needs others around it, or whose words make another command of it, goes as it is.
    if let [command] = &mut commands[..]
        && matches!(comparison(command), Comparison::Exact)
    {
        *command = [arguments!["EVAL", dice.pick(&FORWARDERS), "0"], command.clone()].concat();
    }
    commands
})];
