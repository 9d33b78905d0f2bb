//! Bitmaps at sizes that the differential test leaves out.

use almandine_harness::Value;

use crate::launch::almandine;

#[test]
fn the_last_bit_of_the_longest_string_can_be_used() {
    let server = almandine(1).args(["--proto-max-bulk-len", "16mb"]).start();
    let mut client = server.client();
    let last: i64 = (16 << 23) - 1;
    let refusal = Value::error("ERR bit offset is not an integer or out of range");
    assert_eq!(client.run(&format!("SETBIT k {} 1", last + 1)), refusal);
    assert_eq!(client.run(&format!("BITFIELD k SET u8 0 1 SET u8 #{} 1", 16 << 20)), refusal);
    assert_eq!(client.run("EXISTS k").integer(), 0);

    assert_eq!(client.run(&format!("SETBIT k {last} 1")).integer(), 0);
    assert_eq!(client.run("BITPOS k 1").integer(), last);
    assert_eq!(client.run("BITOP NOT k k").integer(), 16 << 20);
    assert_eq!(client.run("BITCOUNT k").integer(), last);
    assert_eq!(client.run("BITPOS k 0 -9223372036854775808 9223372036854775807 BIT").integer(), last);
}

#[test]
fn a_copy_does_not_see_a_bit_set_in_place() {
    let server = almandine(1).start();
    let mut client = server.client();
    for command in ["SETBIT a 1000000 1", "COPY a b", "SETBIT a 0 1", "BITFIELD a SET u2 8 3"] {
        assert!(!client.run(command).is_error());
    }
    assert_eq!(["a", "b"].map(|key| client.call(&["BITCOUNT", key]).integer()), [4, 1]);
}
