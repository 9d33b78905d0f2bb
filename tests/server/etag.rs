//! ETags, which Valkey does not have.

use crate::launch::almandine;
use crate::scenes::{batch, expect, together};

#[test]
fn conditional_commands_go_by_the_tag() {
    let server = almandine(1).start();
    expect(
        &mut server.client(),
        r#"
        GETWITHETAG k -> null bulk
        GETIFNOTMATCH k 0 -> null bulk
        DELIFGREATER k 9 -> 0
        SET k plain -> simple "OK"
        GETWITHETAG k -> [0, "plain"]
        GETIFNOTMATCH k 0 -> [0, null bulk]
        SETIFMATCH k a 1 -> [0, "plain"]
        SETIFGREATER k a 0 -> [0, "plain"]
        SETWITHETAG k a -> 1
        SETWITHETAG k b -> 2
        GETIFNOTMATCH k 1 -> [2, "b"]
        GETIFNOTMATCH k 2 -> [2, null bulk]
        SETIFMATCH k c 1 -> [2, "b"]
        SETIFMATCH k c 1 NOGET -> [2, null bulk]
        SETIFMATCH k c 2 -> [3, null bulk]
        SETIFGREATER k d 3 -> [3, "c"]
        SETIFGREATER k d 3 noget -> [3, null bulk]
        SETIFGREATER k d 10 -> [10, null bulk]
        GET k -> "d"
        DELIFGREATER k 10 -> 0
        DELIFGREATER k 11 -> 1
        SET k again -> simple "OK"
        SETIFMATCH k e 0 -> [1, null bulk]
        SETIFMATCH absent v 7 -> [8, null bulk]
        SETIFGREATER missing v 7 -> [7, null bulk]
        SETIFGREATER k last 9223372036854775807 -> [9223372036854775807, null bulk]
        APPEND k ! -> 5
        GETWITHETAG k -> [1, "last!"]
    "#,
    );
}

#[test]
fn expiries_are_set_kept_and_checked() {
    let server = almandine(1).start();
    expect(
        &mut server.client(),
        r#"
        SETWITHETAG k a EX 100000 -> 1
        PERSIST k -> 1
        EXPIREAT k 4000000000 -> 1
        SETIFMATCH k b 3 -> [4, null bulk]
        EXPIRETIME k -> 4000000000
        SETIFMATCH k c 4 NOGET PX 100000000 -> [5, null bulk]
        EXPIREAT k 3999999999 GT -> 1
        SETWITHETAG k d -> 7
        TTL k -> -1
        SETWITHETAG k e NOGET -> error "ERR syntax error"
        SETWITHETAG k e EX -> error "ERR syntax error"
        SETIFMATCH k e 7 EX 1 PX 1 -> error "ERR syntax error"
        SETIFMATCH k e 7 EX 0 -> error "ERR invalid expire time in 'setifmatch' command"
        SETIFMATCH k e -1 -> error "ERR the ETag must be an integer from 0 to 9223372036854775807"
        GETWITHETAG k -> [7, "d"]
    "#,
    );
}

#[test]
fn a_tag_lasts_through_every_size_type_and_name() {
    let server = almandine(1).start();
    expect(
        &mut server.client(),
        r#"
        SETWITHETAG k a -> 1
        SETRANGE k 100000 b -> 100001
        APPEND k c -> 100002
        PEXPIRE k 100000000 -> 1
        SET k short KEEPTTL -> simple "OK"
        GETWITHETAG k -> [5, "short"]
        RENAME k other -> simple "OK"
        GETWITHETAG other -> [5, "short"]
        SETIFGREATER k high 50 -> [50, null bulk]
        COPY other k REPLACE -> 1
        GETWITHETAG k -> [51, "short"]
        RPUSH list a -> 1
        RENAME list k -> simple "OK"
        RPUSH k b -> 2
        SET k back -> simple "OK"
        GETWITHETAG k -> [54, "back"]
        DEL k -> 1
        SETWITHETAG k new -> 1
    "#,
    );
}

#[test]
fn clients_that_compare_and_swap_lose_no_update() {
    let server = almandine(2).start();
    server.client().run("SETWITHETAG n 0");
    together(&server, 4, |_, client| {
        for _ in 0..200 {
            let mut seen = client.run("GETWITHETAG n");
            while !seen.items()[1].is_null() {
                let next = seen.items()[1].text().parse::<i64>().unwrap() + 1;
                seen = batch(client, [format!("SETIFMATCH n {next} {}", seen.items()[0].integer())]).remove(0);
            }
        }
    });
    expect(&mut server.client(), r#"GETWITHETAG n -> [801, "800"]"#);
}
