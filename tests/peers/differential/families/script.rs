//! Commands from inside a script, which declares none of their keys.

use super::super::command::arguments;
use super::super::generator::{Comparison, Generator};
use super::{comparison, draw, generators};

const FORWARDERS: [&str; 3] = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    // A Lua table has no order.
    "local function ordered(reply) if type(reply) ~= 'table' then return reply elseif reply.map or reply.set then return 1 end \
     for at, item in ipairs(reply) do reply[at] = ordered(item) end return reply end \
     redis.setresp(3) return ordered(redis.pcall(unpack(ARGV)))",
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
