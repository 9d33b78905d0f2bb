//! Scripts: what they lock, whom they hold up, how they end, and what they cannot do.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};

use almandine_harness::{Signal, Value, wait_until};

use crate::launch::almandine;
use crate::scenes::{answer, batch, blocked, eval, expect, spill_all, spinning, together};

const KILLED: &str = "ERR Script killed by user with SCRIPT KILL.";

/// Takes some milliseconds, and so is suspended.
const DAWDLE: &str = "for _ = 1, 400000 do end";

#[test]
fn a_script_is_atomic_on_keys_that_it_has_not_declared() {
    const ACCOUNTS: [&str; 4] = ["a", "b", "c", "d"];
    for threads in [1, 2] {
        let server = almandine(threads).start();
        together(&server, 6, |number, client| {
            for round in 0..150 {
                let (from, to) = (ACCOUNTS[(number + round) % 4], ACCOUNTS[(number + 3 * round + 1) % 4]);
                let pause = if round % 30 == 0 { DAWDLE } else { "" };
                let transfer =
                    |[from, to]: [&str; 2]| format!("redis.call('decr', {from}) {pause} redis.call('incr', {to})");
                let reply = match number {
                    0 | 1 => client.call(&["EVAL", &transfer(["ARGV[1]", "ARGV[2]"]), "0", from, to]),
                    2 => client.call(&["EVAL", &transfer(["KEYS[1]", "KEYS[2]"]), "2", from, to]),
                    3 => {
                        let debit = vec!["EVAL", "redis.call('decr', ARGV[1]) redis.call('dbsize')", "0", from];
                        client.pipeline([vec!["MULTI"], debit, vec!["INCR", to], vec!["EXEC"]])[3].items()[0].clone()
                    }
                    4 => {
                        let balances = client.run("MGET a b c d");
                        let known = balances.items().iter().filter(|balance| !balance.is_null());
                        assert_eq!(known.map(|balance| balance.text().parse::<i64>().unwrap()).sum::<i64>(), 0);
                        continue;
                    }
                    _ => eval(
                        client,
                        "local sum = 0 for _, key in ipairs{'d', 'c', 'b', 'a'} do sum = sum + (redis.call('get', key) or 0) end return sum ~= 0",
                    ),
                };
                assert!(reply.is_null(), "{reply:?}");
            }
        });
    }
}

#[test]
fn others_go_on_with_other_keys_beside_a_script_even_on_one_worker() {
    let server = almandine(1).args(["--busy-reply-threshold", "0"]).start();
    let mut spinner = spinning(&server, "redis.call('get', 'undeclared')");
    let mut waiters = ["GET held", "SET undeclared v"].map(|line| {
        let mut waiter = server.client();
        waiter.send(&line.split(' ').collect::<Vec<_>>()).unwrap();
        waiter
    });
    let mut client = server.client();
    // One name in 8,000 has the latch of one of those two.
    let free = (0..3).map(|number| (server.client(), format!("free{number}"))).find_map(|(mut client, key)| {
        client.set_timeout(std::time::Duration::from_secs(10)).unwrap();
        client.try_call(&["EVAL", "return redis.call('incr', KEYS[1])", "1", &key]).ok().map(|reply| (key, reply))
    });
    let (key, reply) = free.unwrap();
    assert_eq!((reply, client.call(&["INCR", &key])), (Value::Integer(1), Value::Integer(2)));
    let mut counter = server.client();
    counter.send(&["DBSIZE"]).unwrap();
    assert_eq!(client.call(&["INCR", &key]), Value::Integer(3));
    assert_eq!(client.run("SCRIPT KILL"), Value::ok());
    assert!(spinner.receive().unwrap().error_text().starts_with(KILLED));
    assert!(waiters.iter_mut().chain([&mut counter]).all(|waiter| !waiter.receive().unwrap().is_error()));
}

#[test]
fn an_endless_script_gives_busy_and_yields_to_a_kill() {
    let server = almandine(1).args(["--lua-time-limit", "20"]).start();
    let mut client = server.client();
    for source in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "while true do xpcall(function() while true do end end, function() while true do end end) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(depth) for _ = 1, depth do coroutine.wrap(f)(depth - 1) end end f(20)",
        "while true do redis.pcall('get', 'k') end",
        "table.sort({1, 2}, function() while true do end end)",
        "redis.call('dbsize') while true do end",
    ] {
        let mut spinner = server.client();
        spinner.send(&["EVAL", source, "0"]).unwrap();
        wait_until("others get BUSY", || client.run("PING").is_error());
        assert!(client.run("GET other").error_text().starts_with("BUSY "), "{source}");
        assert!(!server.client().run("HELLO 3").is_error() && client.run("FUNCTION KILL").is_error());
        assert_eq!(client.run("SCRIPT KILL"), Value::ok(), "{source}");
        assert!(spinner.receive().unwrap().error_text().starts_with(KILLED), "{source}");
        assert_eq!(eval(&mut spinner, "return 1"), Value::Integer(1));
        assert!(client.run("SCRIPT KILL").error_text().starts_with("NOTBUSY "));
    }
}

#[test]
fn a_kill_passes_over_a_script_that_has_written() {
    let server = almandine(1).args(["--busy-reply-threshold", "0"]).start();
    let (mut client, mut writer) = (server.client(), server.client());
    client.run("SUBSCRIBE begun");
    let source = format!(
        "redis.call('set', 'a', 1) redis.call('publish', 'begun', '') for _ = 1, 20 do {DAWDLE} end return redis.call('get', 'held')"
    );
    writer.send(&["EVAL", &source, "0"]).unwrap();
    client.receive().unwrap();
    let mut spinner = spinning(&server, "");
    assert_eq!(server.client().run("SCRIPT KILL"), Value::ok());
    assert!(spinner.receive().unwrap().error_text().starts_with(KILLED) && writer.receive().unwrap().is_null());
}

#[test]
fn scripts_that_overlap_do_not_keep_the_gate_open() {
    let (server, is_done) = (almandine(2).start(), AtomicBool::new(false));
    let begun = Barrier::new(7);
    together(&server, 7, |number, client| {
        if number == 0 {
            begun.wait();
            let size = client.try_call(&["DBSIZE"]);
            is_done.store(true, Ordering::Relaxed);
            assert_eq!(size.unwrap(), Value::Integer(6));
            return;
        }
        let source = format!("redis.call('incr', KEYS[1]) for _ = 1, {number} + 4 do {DAWDLE} end");
        let mut run =
            || client.try_call(&["EVAL", &source, "1", &number.to_string()]).is_ok_and(|reply| reply.is_null());
        let has_run = run();
        begun.wait();
        while !is_done.load(Ordering::Relaxed) {
            assert!(has_run && run());
        }
    });
}

#[test]
fn an_endless_function_is_shown_and_killed() {
    let server = almandine(1).args(["--busy-reply-threshold", "20"]).start();
    let (mut client, mut spinner) = (server.client(), server.client());
    client.call(&[
        "FUNCTION",
        "LOAD",
        "#!lua name=l\nredis.register_function('spin', function() while true do end end)",
    ]);
    spinner.send(&["FCALL", "spin", "0", "fast"]).unwrap();
    wait_until("others get BUSY", || client.run("PING").is_error());
    assert!(format!("{:?}", client.run("FUNCTION STATS")).contains(r#""command", ["FCALL", "spin", "0", "fast"]"#));
    expect(&mut client, r#"FUNCTION KILL -> simple "OK""#);
    assert!(answer(&mut spinner).contains("killed by user with FUNCTION KILL"));
}

#[test]
fn a_signal_stops_a_server_whose_endless_script_has_not_written() {
    let mut server = almandine(1).args(["--busy-reply-threshold", "20"]).start();
    let _spinner = spinning(&server, "");
    server.signal(Signal::TERM);
    assert!(server.wait().success());
}

#[test]
fn a_script_runs_to_its_end_when_its_client_has_gone() {
    let server = almandine(1).start();
    let (mut client, mut leaver) = (server.client(), server.client());
    client.run("SUBSCRIBE begun");
    let id = batch(&mut leaver, ["HELLO 3", "CLIENT TRACKING ON", "CLIENT ID"])[2].integer();
    let source = format!(
        "redis.call('set', 'a', 1) redis.call('publish', 'begun', '') for _ = 1, 20 do {DAWDLE} end redis.call('set', 'b', 1)"
    );
    leaver.send(&["EVAL", &source, "0"]).unwrap();
    client.receive().unwrap();
    expect(&mut client, &format!("RESET -> simple \"RESET\"\nCLIENT KILL ID {id} -> 1\nMGET a b -> [\"1\", \"1\"]"));
    client.wait_for_info("tracking_clients", "0");
}

#[test]
fn a_suspended_script_keeps_its_place_and_its_clients_state() {
    let server = almandine(1).start();
    let mut client = server.client();
    let source = format!("redis.call('select', 5) {DAWDLE} {DAWDLE} return redis.call('incr', 'n')");
    let script = vec!["EVAL", &source, "0"];
    let mut waiter = blocked(&server, "BLPOP queue 0");
    let replies = client.pipeline([
        vec!["SELECT", "3"],
        vec!["WATCH", "n"],
        script.clone(),
        vec!["MULTI"],
        vec!["INCR", "n"],
        script.clone(),
        vec!["SELECT", "0"],
        vec!["EXEC"],
        vec!["EVAL", "redis.call('rpush', 'queue', 'x') return redis.call('llen', 'queue')", "0"],
        vec!["LLEN", "queue"],
    ]);
    assert_eq!(format!("{:?}", (&replies[2], &replies[7..])), r#"(1, [[1, 2, simple "OK"], 1, 0])"#);
    assert_eq!(answer(&mut waiter), r#"["queue", "x"]"#);
    [vec!["CLIENT", "REPLY", "SKIP"], script.clone()].iter().for_each(|command| client.send(command).unwrap());
    assert_eq!(client.call(&script), Value::Integer(4));
}

#[test]
fn no_script_takes_more_than_its_memory_or_the_server_with_it() {
    let server = almandine(1).args(["--lua-script-memory-limit", "8mb"]).start();
    let mut client = server.client();
    batch(&mut client, ["SETRANGE big 3000000 x", "SADD members m"]);
    let doubled = "local t = {string.rep('x', 100)} for _ = 1, 15 do t = {t, t, t, t} end";
    for (source, complaint) in [
        ("local t = {} while true do t[#t + 1] = {} end".into(), "OOM"),
        ("return string.rep('x', 2 ^ 30)".into(), "OOM"),
        ("local s = 'x' while true do s = s .. s end".into(), "OOM"),
        ("local t = {} while true do t[#t + 1] = redis.call('getrange', 'big', #t, -1) end".into(), "OOM"),
        ("return redis.call('mget', 'big', 'big', 'big', 'big')".into(), "OOM"),
        ("local s = string.rep('x', 1e6) return redis.call('del', s, s, s, s, s, s, s, s, s, s)".into(), "OOM"),
        (format!("{doubled} return t"), "OOM"),
        (format!("{doubled} return cjson.encode(t)"), "OOM"),
        (format!("{doubled} return cmsgpack.pack(t)"), "OOM"),
        ("return struct.pack('!1073741824 b i16 c2000000000', 1, 2, 'x')".into(), "string too short"),
        ("cjson.encode_sparse_array(false, 0) return cjson.encode{[1e15] = 1}".into(), "OOM"),
        ("cjson.decode_max_depth(1e9) return cjson.decode(string.rep('[', 1e6))".into(), "too many nested"),
        ("return cmsgpack.unpack(string.rep('\\145', 1e6))".into(), "stack overflow"),
        ("return cmsgpack.unpack(string.rep('\\161x', 1e4))".into(), "too many return values"),
        ("return string.find(string.rep('a', 3e5), string.rep('a?', 3e5))".into(), "pattern too complex"),
        ("return #{unpack({}, -2 ^ 31, 2 ^ 31 - 1)}".into(), "too many results"),
        ("local function f() string.gsub('a', 'a', f) end f()".into(), "stack overflow"),
        ("local t = {} for i = 1, 7990 do t[i] = 'k' .. i end return redis.call('del', 'x' .. unpack(t), unpack(t)) > 0 or error('stack')".into(), "stack"),
        (format!("return {}1{}", "(".repeat(1000), ")".repeat(1000)), "too many syntax levels"),
    ] {
        let source: String = source;
        let reply = eval(&mut client, &source);
        assert!(reply.is_error() && reply.error_text().contains(complaint), "{source:.200}: {reply:.300?}");
        assert_eq!(eval(&mut client, "return #string.rep('x', 1e6)"), Value::Integer(1_000_000), "after {source:.200}");
    }
    for source in ["local t = {} t[1] = t return t", "local t = {} t.map = {t} return t"] {
        assert!(format!("{:?}", eval(&mut client, source)).contains("reached lua stack limit"), "{source}");
    }
    let caught = "local s = string.rep('x', 1e6) for _ = 1, 150 do pcall(redis.call, 'expire', 'k', 1, s) end";
    assert!(eval(&mut client, caught).is_null());
    assert_eq!(
        eval(&mut client, "local t = {} for i = 1, 7000 do t[i] = 'k' .. i end return redis.call('del', unpack(t))"),
        Value::Integer(0)
    );
    assert!(server.peak_resident_bytes() < 120 << 20, "{}", server.peak_resident_bytes());
}

#[test]
fn a_script_leaves_nothing_behind_for_the_next() {
    let server = almandine(1).start();
    let mut client = server.client();
    for name in
        ["io", "debug", "require", "dofile", "loadfile", "module", "package", "print", "getfenv", "setfenv", "newproxy"]
    {
        assert!(eval(&mut client, &format!("return {name}")).error_text().contains("nonexistent global"), "{name}");
    }
    for source in [
        "table.insert(_G, 1)",
        "rawset(string, 'x', 1)",
        "('').x.y = 1",
        "getmetatable('').__index = {}",
        "getmetatable(redis).__newindex = nil",
        "os.execute('true')",
        "cjson.encode = nil",
        "load(coroutine.wrap(function() coroutine.yield('x = 1') end))()",
        "load(coroutine.wrap(function() coroutine.yield(string.dump(function() end)) end))()",
    ] {
        assert!(eval(&mut client, source).is_error(), "{source}");
    }
    let bytecode = eval(&mut client, "return string.dump(function() return 1 end)");
    assert!(client.call(&[b"EVAL", bytecode.bytes(), b"0"]).error_text().contains("Error compiling"));
    eval(
        &mut client,
        "cjson.encode_number_precision(1) redis.setresp(3) redis.call('select', 1) redis.log(2, 'a\\nb')",
    );
    assert_eq!(
        eval(&mut client, "return {cjson.encode(1.25), redis.call('get', 'k') == false}").items(),
        [Value::bulk("1.25"), Value::Integer(1)]
    );
    server.wait_for_output(r"a script says: a\nb");
}

#[test]
fn scripts_that_only_eval_has_brought_are_evicted() {
    let server = almandine(2).start();
    let mut client = server.client();
    let loaded = client.call(&["SCRIPT", "LOAD", "return 'loaded'"]).text();
    client.pipeline((0..600).map(|number| ["EVAL".into(), format!("return {number}"), "0".into()]));
    assert_eq!([client.figure("number_of_cached_scripts"), client.figure("evicted_scripts")], [501, 100]);
    let others = [server.client(), server.client()].map(|mut other| (other.call(&["EVALSHA", &loaded, "0"]), other));
    client.run("SCRIPT FLUSH");
    for (reply, mut other) in others {
        assert_eq!(reply, Value::bulk("loaded"));
        assert!(other.call(&["EVALSHA", &loaded, "0"]).error_text().starts_with("NOSCRIPT "));
    }
}

#[test]
fn a_script_keeps_to_the_memory_cap() {
    let server = almandine(1).args(["--maxmemory", "8mb", "--save", ""]).start();
    let mut client = server.client();
    let reply = eval(&mut client, "local v = string.rep('x', 1e5) for i = 1, 1e9 do redis.call('set', i, v) end");
    assert!(reply.error_text().starts_with("OOM the script has added"), "{reply:?}");
    for (source, is_refused) in [
        ("redis.call('set', 'k', 1)", true),
        ("#!lua\nreturn 1", true),
        ("redis.call('del', 1) redis.call('set', 'k', 1)", false),
        ("#!lua flags=allow-oom\nredis.call('set', 'k', 1)", false),
        ("#!lua flags=no-writes\nredis.call('get', 'k')", false),
    ] {
        assert_eq!(
            format!("{:?}", eval(&mut client, source)).contains("OOM command not allowed"),
            is_refused,
            "{source}"
        );
    }
}

#[test]
fn a_script_finds_keys_on_disk() {
    let server = almandine(1).args(["--storage-tier", "yes", "--save", ""]).start();
    let mut client = server.client();
    batch(&mut client, ["SET declared 1", "HSET undeclared f 2", "SET listed 3"]);
    spill_all(&mut client);
    let source =
        "return {redis.call('incr', KEYS[1]), redis.call('hincrby', 'undeclared', 'f', 1), #redis.call('keys', '*')}";
    assert_eq!(format!("{:?}", client.call(&["EVAL", source, "1", "declared"])), "[2, 3, 3]");
}
