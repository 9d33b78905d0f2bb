//! MIGRATE, to another server and to a target that the test plays.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};

use almandine_harness::{Client, Contents, PATIENCE, Value, wait_until};

use crate::launch::almandine;
use crate::scenes::{batch, expect};

struct Target(TcpListener);

struct Visit(BufReader<TcpStream>);

impl Target {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    /// Has the client begin a MIGRATE with these arguments after the port. `_` is an empty one.
    fn ask(&self, client: &mut Client, rest: &str) {
        let line = format!("MIGRATE 127.0.0.1 {} {rest}", self.0.local_addr().unwrap().port());
        client.send(&line.split(' ').map(|word| word.trim_matches('_')).collect::<Vec<_>>()).unwrap();
    }

    fn accept(&self) -> Visit {
        let mut stream = None;
        wait_until("MIGRATE has connected", || {
            stream = self.0.accept().ok();
            stream.is_some()
        });
        let (stream, _) = stream.unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Visit(BufReader::new(stream))
    }

    /// Goes as far as the first RESTORE.
    fn receive(&self) -> (Visit, Vec<Value>) {
        let mut visit = self.accept();
        assert_eq!(visit.hear()[0].text(), "SELECT");
        visit.say("+OK");
        let restore = visit.hear();
        (visit, restore)
    }
}

impl Visit {
    fn hear(&mut self) -> Vec<Value> {
        Value::read(&mut self.0).unwrap().items().to_vec()
    }

    fn say(&mut self, line: &str) {
        write!(self.0.get_mut(), "{line}\r\n").unwrap();
    }
}

#[test]
fn keys_move_with_their_expiries_and_those_that_are_refused_stay() {
    let (here, there) = (almandine(1).start(), almandine(1).start());
    let (mut client, mut other, port) = (here.client(), there.client(), there.port().to_string());
    batch(&mut client, ["SET a 1 EX 9000", "RPUSH b x y", "SET c new", "SET d 4"]);
    batch(&mut other, ["SELECT 3", "SET c old"]);
    let reply = client.call(&["MIGRATE", "127.0.0.1", &port, "", "3", "60000", "KEYS", "a", "c", "none", "b", "a"]);
    assert_eq!(reply.error_text(), "ERR Target instance replied with error: BUSYKEY Target key name already exists.");
    expect(&mut client, "EXISTS a b -> 0\nEXISTS c -> 1");
    expect(&mut other, "MGET a c -> [\"1\", \"old\"]\nLRANGE b 0 -1 -> [\"x\", \"y\"]");
    assert!((1..=9000).contains(&other.run("TTL a").integer()));

    assert_eq!(client.run(&format!("MIGRATE 127.0.0.1 {port} c 3 60000 COPY REPLACE")), Value::ok());
    assert!(client.run(&format!("MIGRATE 127.0.0.1 {port} c 99 60000")).error_text().contains("out of range"));
    let replies = batch(&mut client, ["MULTI", &format!("MIGRATE 127.0.0.1 {port} d 3 60000"), "EXISTS c d", "EXEC"]);
    assert_eq!(replies[3].items(), [Value::ok(), Value::Integer(1)]);
    expect(&mut other, "MGET c d -> [\"new\", \"4\"]");
    assert_eq!(Contents::of(&there).0.len(), 4);
}

#[test]
fn a_key_that_is_written_on_its_way_is_sent_again_and_holds_up_nobody() {
    let (server, target) = (almandine(1).start(), Target::new());
    let (mut client, mut writer) = (server.client(), server.client());
    for [create, change] in [["SET k 1", "INCR k"], ["XGROUP CREATE k g 0 MKSTREAM", "XGROUP CREATECONSUMER k g c"]] {
        writer.run(create);
        target.ask(&mut client, "k 0 60000");
        let (mut visit, first) = target.receive();
        assert_eq!(first[3..], [writer.run("DUMP k")]);
        assert!(!batch(&mut writer, [change, "DBSIZE", "SAVE"]).iter().any(Value::is_error));
        visit.say("+OK");
        let (mut visit, second) = target.receive();
        assert_eq!(second[3..], [writer.run("DUMP k"), Value::bulk("REPLACE")]);
        visit.say("+OK");
        assert_eq!(client.receive().unwrap(), Value::ok());
        expect(&mut writer, "EXISTS k -> 0");
    }
}

#[test]
fn a_key_stays_unless_the_target_has_confirmed_it() {
    let (server, target) = (almandine(1).start(), Target::new());
    let mut client = server.client();
    client.run("MSET k 1 j 2");
    let fails = |client: &mut Client, cause: &str| {
        let error = client.receive().unwrap().error_text();
        assert!(error.contains(cause), "{error}");
        expect(client, r#"GET k -> "1""#);
    };
    for (option, words) in [("AUTH secret", &["AUTH", "secret"][..]), ("AUTH2 me secret", &["AUTH", "me", "secret"])] {
        target.ask(&mut client, &format!("k 0 60000 {option}"));
        let mut visit = target.accept();
        assert_eq!(visit.hear().iter().map(Value::text).collect::<Vec<_>>(), words);
        visit.say("-WRONGPASS no");
        fails(&mut client, "replied with error: WRONGPASS no");
    }
    target.ask(&mut client, "k 0 60000");
    target.receive().0.say("HTTP/1.1 400 Bad Request");
    fails(&mut client, "IOERR");

    target.ask(&mut client, "_ 0 60000 KEYS j k");
    let (mut visit, _) = target.receive();
    visit.say("+OK");
    visit.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    fails(&mut client, "IOERR error or timeout reading");
    expect(&mut client, "EXISTS j -> 0");

    target.ask(&mut client, "k 0 20");
    fails(&mut client, "IOERR");

    client.send(&["MIGRATE", "127.0.0.1", &server.port().to_string(), "k", "0", "60000", "REPLACE"]).unwrap();
    fails(&mut client, "keeps being written");
}
