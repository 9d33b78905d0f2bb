//! A server with extensions in Rust. For a whole program that has them, `main` is `almandine::run([module::shop()])`.

mod module;

use std::error::Error;

use almandine::{Almandine, Value};

fn main() -> Result<(), Box<dyn Error>> {
    let almandine = Almandine::builder().set("threads", "1").module(module::shop()).open()?;
    let mut client = almandine.client()?;
    for (line, reply) in [
        ("SETIFLONGER motto iron-red", Value::Integer(1)),
        ("SETIFLONGER motto red", Value::Integer(0)),
        ("BAG.ADD cart apple 3", Value::Integer(3)),
        ("BAG.COUNT cart apple", Value::Integer(3)),
        ("TYPE cart", Value::Status("bag".into())),
        ("MSET customer 100 grocer till", Value::Status("OK".into())),
        ("PAY customer grocer 30", Value::Integer(70)),
        ("RUNTXP pay customer grocer 5", Value::Integer(65)),
        ("SUM customer till", Value::Integer(100)),
    ] {
        assert_eq!(futures::executor::block_on(client.command(line.split(' ')))?, reply, "{line}");
    }
    Ok(almandine.close()?)
}
