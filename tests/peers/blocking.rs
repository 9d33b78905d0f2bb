//! Several clients block while another writes. Both servers must serve the same clients with the same replies.

use almandine_harness::{Client, Launch, Server, Value, wait_until};
use fastrand::Rng;

use crate::launch::almandine;
use crate::seed::{command_count, seed};

const WAITERS: usize = 6;

/// `K` is any of the keys, and `N` the number of the step.
#[rustfmt::skip]
const WAITS: [&str; 13] = [
    "BLPOP K 0", "BRPOP K K 0", "BLMOVE K K LEFT RIGHT 0", "BRPOPLPUSH K K 0", "BLMPOP 0 2 K K RIGHT COUNT 2", "BZPOPMIN K K 0",
    "BZPOPMAX K 0", "BZMPOP 0 1 K MIN COUNT 2", "XREAD BLOCK 0 STREAMS K $", "XREAD COUNT 1 BLOCK 0 STREAMS K K $ N",
    "XREAD BLOCK 0 STREAMS K +", "XREADGROUP GROUP g c BLOCK 0 STREAMS K >", "XREADGROUP GROUP g d COUNT 1 BLOCK 0 NOACK STREAMS K >",
];

/// No STORE command is here: where one replaces a key of another type, Valkey wakes nobody.
#[rustfmt::skip]
const WRITES: [&str; 22] = [
    "RPUSH K N", "LPUSH K N x y", "ZADD K N mN", "ZADD K 1 a 2 b 3 c", "XADD K N-1 f v", "XADD K N-1 f v", "DEL K", "DEL K", "DEL K K",
    "SET K v", "RENAME K K", "COPY K K REPLACE", "LMOVE K K LEFT LEFT", "XGROUP CREATE K g $ MKSTREAM", "XGROUP CREATE K g 0 MKSTREAM",
    "XGROUP DESTROY K g", "XACK K g N-1", "ZPOPMIN K", "PEXPIREAT K 1", "FLUSHALL", "LPOP K", "TYPE K",
];

fn draw(rng: &mut Rng, lines: &[&str], step: usize) -> String {
    let words = rng.choice(lines).unwrap().split(' ').map(|word| match word {
        "K" => format!("k{}", rng.u8(..3)),
        "N" | "mN" | "N-1" => word.replace('N', &step.to_string()),
        _ => word.to_owned(),
    });
    words.collect::<Vec<_>>().join(" ")
}

struct Stage {
    writer: Client,
    /// Each with its number, and whether it still owes a reply.
    waiters: Vec<(Client, i64, bool)>,
}

impl Stage {
    fn new(server: &Server, protocol: &str) -> Self {
        let waiter = |_| {
            let mut client = server.client();
            let id = client.call(&["HELLO", protocol]).field("id").unwrap().integer();
            (client, id, false)
        };
        Self { writer: server.client(), waiters: (0..WAITERS).map(waiter).collect() }
    }

    fn begin_wait(&mut self, number: usize, line: &str) {
        let (client, id, is_pending) = &mut self.waiters[number];
        client.run("CLIENT SETNAME pending");
        client.send_raw(format!("{line}\r\nCLIENT SETNAME answered\r\n").as_bytes()).unwrap();
        *is_pending = true;
        wait_until("the client is blocked or answered", || {
            let listed = self.writer.run(&format!("CLIENT LIST ID {id}")).text();
            listed.contains(" flags=b ") || listed.contains(" name=answered ")
        });
    }

    /// The reply of each client whose wait has ended.
    fn collect(&mut self) -> Vec<Option<Value>> {
        let blocked = self.writer.run("CLIENT LIST FLAGS b").text();
        let collect = |(client, id, is_pending): &mut (Client, i64, bool)| {
            let is_answered = *is_pending && !blocked.lines().any(|line| line.starts_with(&format!("id={id} ")));
            *is_pending &= !is_answered;
            is_answered.then(|| [client.receive().unwrap(), client.receive().unwrap()]).map(|[reply, _]| reply)
        };
        self.waiters.iter_mut().map(collect).collect()
    }
}

#[test]
fn blocked_clients_are_served_as_valkey_serves_them() {
    let mut rng = Rng::with_seed(seed());
    for protocol in ["2", "3"] {
        let servers = [almandine(2).start(), Launch::peer("valkey-server").start()];
        let mut stages = servers.each_ref().map(|server| Stage::new(server, protocol));
        let (mut history, mut served) = (Vec::new(), 0);
        for step in 1..command_count() / 25 {
            let number = rng.usize(..2 * WAITERS);
            let replies = if stages[0].waiters.get(number).is_some_and(|&(_, _, is_pending)| !is_pending) {
                let line = draw(&mut rng, &WAITS, step);
                stages.iter_mut().for_each(|stage| stage.begin_wait(number, &line));
                history.push(format!("client {number}: {line}"));
                [Vec::new(), Vec::new()]
            } else {
                let lines: Vec<String> = (0..rng.usize(1..=3)).map(|_| draw(&mut rng, &WRITES, step)).collect();
                let lines =
                    if rng.bool() { lines } else { [vec!["MULTI".into()], lines, vec!["EXEC".into()]].concat() };
                history.push(lines.join("; "));
                stages
                    .each_mut()
                    .map(|stage| stage.writer.pipeline(lines.iter().map(|line| line.split(' ').collect::<Vec<_>>())))
            };
            let answers = stages.each_mut().map(Stage::collect);
            let recent = history[history.len().saturating_sub(30)..].join("\n");
            assert_eq!(
                (&replies[0], &answers[0]),
                (&replies[1], &answers[1]),
                "Valkey is on the right, after\n{recent}"
            );
            served += answers[0].iter().flatten().count() * usize::from(!replies[0].is_empty());
            history.extend(
                answers[0]
                    .iter()
                    .enumerate()
                    .filter_map(|(number, answer)| Some(format!("  {number} got {:?}", answer.as_ref()?))),
            );
        }
        assert!(served > 50, "{served}");
    }
}
