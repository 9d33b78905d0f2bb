//! Ways of driving a server that several files share.

use std::sync::Barrier;
use std::thread;

use almandine_harness::{Client, Server, Value, wait_until};

/// Sends commands of words in one pipeline.
pub fn batch(client: &mut Client, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Value> {
    client.pipeline(lines.into_iter().map(|line| line.as_ref().split(' ').map(str::to_owned).collect::<Vec<_>>()))
}

/// Gives each of `count` clients a thread, starts them together and returns their results.
pub fn together<T: Send>(server: &Server, count: usize, work: impl Fn(usize, &mut Client) -> T + Sync) -> Vec<T> {
    let clients: Vec<Client> = (0..count).map(|_| server.client()).collect();
    let (barrier, work) = (&Barrier::new(count), &work);
    thread::scope(|scope| {
        let threads: Vec<_> = (clients.into_iter().enumerate())
            .map(|(index, mut client)| {
                scope.spawn(move || {
                    barrier.wait();
                    work(index, &mut client)
                })
            })
            .collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Runs each line of `script`, which is a command, ` -> `, and its reply as `Debug` shows it.
#[track_caller]
pub fn expect(client: &mut Client, script: &str) {
    for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (command, reply) = line.split_once(" -> ").expect("a line has its reply");
        assert_eq!(format!("{:?}", client.run(command)).replace("\\'", "'"), reply, "{command}");
    }
}

/// Connects a client that sends `line`, and returns once it is blocked.
pub fn blocked(server: &Server, line: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let id = client.run("CLIENT ID").integer();
    client.send(&line.split(' ').collect::<Vec<_>>()).unwrap();
    wait_until(&format!("{line} blocks"), || {
        observer.run(&format!("CLIENT LIST ID {id}")).text().contains(" flags=b ")
    });
    client
}

/// The next reply, as `Debug` shows it.
pub fn answer(client: &mut Client) -> String {
    format!("{:?}", client.receive().unwrap())
}

/// Returns once `millis` have passed on the server's clock.
pub fn let_pass(client: &mut Client, millis: u64) {
    client.run(&format!("SET a-clock ticks PX {millis}"));
    wait_until("the time has passed", || client.run("EXISTS a-clock") == Value::Integer(0));
}

/// Returns once a server with the storage tier has no key in memory.
#[track_caller]
pub fn spill_all(client: &mut Client) {
    assert_eq!(client.run("CONFIG SET memory 1"), Value::ok());
    wait_until("all keys are on disk", || {
        let keys = client.run("MEMORY STATS").field("keys.count").unwrap().integer();
        client.run("INFO storage").text().contains(&format!("storage_cold_keys:{keys}\r"))
    });
    client.run("CONFIG SET memory 0");
}

/// Runs a script that declares no key.
pub fn eval(client: &mut Client, source: &str) -> Value {
    client.call(&["EVAL", source, "0"])
}

/// Connects a client that runs `prelude`, with the key `held`, and then loops for ever. Returns once
/// it loops.
pub fn spinning(server: &Server, prelude: &str) -> Client {
    let (mut client, mut listener) = (server.client(), server.client());
    listener.run("SUBSCRIBE spinning");
    client
        .send(&["EVAL", &format!("{prelude} redis.call('publish', 'spinning', '') while true do end"), "1", "held"])
        .unwrap();
    listener.receive().unwrap();
    client
}
