//! The store inside a glommio service: a queue of jobs, whose results outlast a restart.

use std::error::Error;
use std::path::Path;

use almandine::{Almandine, ClientError, Failure, Value};

fn open(folder: &Path) -> Result<Almandine, Failure> {
    Almandine::builder().set("threads", "1").set("dir", folder.to_string_lossy()).set("appendonly", "yes").open()
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let almandine = open(folder.path())?;
    let (mut producer, mut consumer, mut session) =
        (almandine.client()?, almandine.client()?, almandine.store().session());

    glommio::LocalExecutor::default().run(async {
        // A blocking command holds up only its own task.
        let worker = glommio::spawn_local(async move {
            let Value::Array(popped) = consumer.command(["BLPOP", "jobs", "0"]).await? else {
                unreachable!("it waits for ever")
            };
            Ok::<_, ClientError>(popped[1].as_bytes().unwrap_or_default().to_ascii_uppercase())
        });
        producer.command(["RPUSH", "jobs", "garnet"]).await?;
        session.upsert(b"result", &worker.await?, None).await?;
        Ok::<(), Box<dyn Error>>(())
    })?;
    almandine.close()?;

    let almandine = open(folder.path())?;
    let result = glommio::LocalExecutor::default().run(almandine.client()?.command(["GET", "result"]))?;
    assert_eq!(result.as_bytes(), Some(&b"GARNET"[..]));
    Ok(almandine.close()?)
}
