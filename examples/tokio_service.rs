//! The store inside a tokio service: a counter of visits that tasks share, and that Redis clients can read.

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use almandine::store::{self, Session};
use almandine::{Almandine, Value};

/// One atomic step, on the task's own thread.
async fn count_visit(session: &mut Session, page: &str) -> Result<(), store::Error> {
    session
        .modify(page.as_bytes(), |entry| {
            let visits = entry.get().and_then(|record| str::from_utf8(record.bytes()).ok()?.parse::<u64>().ok());
            entry.set((visits.unwrap_or(0) + 1).to_string().as_bytes(), None)
        })
        .await
}

fn main() -> Result<(), Box<dyn Error>> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    let almandine = Almandine::builder().set("threads", "1").listener(listener).open()?;

    tokio::runtime::Builder::new_multi_thread().build()?.block_on(async {
        let mut tasks = tokio::task::JoinSet::new();
        for _ in 0..4 {
            let mut session = almandine.store().session();
            tasks.spawn(async move {
                for _ in 0..250 {
                    count_visit(&mut session, "/home").await?;
                }
                Ok::<(), store::Error>(())
            });
        }
        tasks.join_all().await.into_iter().collect::<Result<(), _>>()?;

        // Any command works on the same keys.
        let mut client = almandine.client()?;
        let added = tokio::spawn(async move { client.command(["INCRBY", "/home", "24"]).await });
        assert_eq!(added.await??, Value::Integer(1024));
        Ok::<(), Box<dyn Error>>(())
    })?;

    // So does any client on the port.
    let mut socket = TcpStream::connect(address)?;
    socket.write_all(b"GET /home\r\n")?;
    assert_eq!(BufReader::new(socket).lines().nth(1).transpose()?.as_deref(), Some("1024"));
    Ok(almandine.close()?)
}
