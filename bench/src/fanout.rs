//! `fanout`: one publisher and many subscribers of its channel.

use std::time::{Duration, Instant};

use almandine_harness::Server;
use anyhow::{Context, Result};

use crate::driver::Connections;
use crate::lineup::{Kind, Lineup, Peer, split_cores};
use crate::report::{median, print_heading, print_row, ratio};
use crate::workload::Batch;

/// The bytes of a message, and how many messages are published at once.
const ROWS: [(usize, usize); 5] = [(32, 1), (32, 16), (32, 256), (1024, 16), (16 << 10, 4)];

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    #[arg(long, default_value_t = 100, value_parser = crate::count(1..=10_000))]
    subscribers: usize,
    /// Runs for each row and server
    #[arg(long, default_value_t = 5, value_parser = crate::count(1..=1000))]
    runs: usize,
    /// The length of one run
    #[arg(long, default_value = "1", value_parser = crate::seconds)]
    seconds: Duration,
}

fn exchange<'a>(requests: &'a str, replies: &'a str, operations: usize) -> Batch<'a> {
    Batch { requests: requests.as_bytes().into(), replies: replies.as_bytes().into(), operations }
}

/// Deliveries a second. The next messages are published when all subscribers have had the last, byte for byte.
fn measure(server: &Server, options: &Options, (bytes, at_once): (usize, usize)) -> Result<f64> {
    let (publisher, subscribers) =
        (Connections::tcp(server.address(), 1)?, Connections::tcp(server.address(), options.subscribers)?);
    let for_each = |requests, replies, operations| {
        subscribers.drive((0..options.subscribers).map(|_| exchange(requests, replies, operations)), None)
    };
    for_each("SUBSCRIBE news\r\n", "*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1\r\n", 1)?;
    let [requests, messages] = ["PUBLISH", "message"].map(|word| {
        format!("*3\r\n$7\r\n{word}\r\n$4\r\nnews\r\n${bytes}\r\n{}\r\n", "x".repeat(bytes)).repeat(at_once)
    });
    let counts = format!(":{}\r\n", options.subscribers).repeat(at_once);
    let (began, mut deliveries) = (Instant::now(), 0);
    while began.elapsed() < options.seconds {
        publisher.drive([exchange(&requests, &counts, at_once)].into_iter(), None)?;
        deliveries += for_each("", &messages, at_once)?.operations;
    }
    let speed = deliveries as f64 / began.elapsed().as_secs_f64();
    for_each("RESET\r\n", "+RESET\r\n", 1).map(|_| speed)
}

pub fn main(options: &Options) -> Result<()> {
    let (contenders, core) = (options.lineup.contenders(&[Peer::Valkey, Peer::Redis])?, split_cores()?);
    let servers = contenders.iter().map(|contender| contender.start(Some(core))).collect::<Result<Vec<_>>>()?;
    let Options { subscribers, runs, seconds, .. } = options;
    let names = contenders.iter().map(|contender| contender.name.as_str());
    print_heading(
        &format!(
            "Thousands of deliveries a second to {subscribers} subscribers: medians of {runs} runs of {seconds:?}."
        ),
        &["Bytes", "At once"].into_iter().chain(names).chain(["The first to Valkey"]).collect::<Vec<_>>(),
    );
    for row in ROWS {
        let mut speeds = vec![Vec::new(); servers.len()];
        for _ in 0..*runs {
            for ((contender, server), speeds) in contenders.iter().zip(&servers).zip(&mut speeds) {
                speeds.push(measure(server, options, row).with_context(|| contender.failure(server))?);
            }
        }
        let speeds: Vec<f64> = speeds.into_iter().map(median).collect();
        let valkey = contenders.iter().position(|contender| contender.kind == Kind::Valkey).map(|at| speeds[at]);
        let cells = speeds.iter().map(|speed| format!("{:.0}", speed / 1e3));
        let start = [row.0.to_string(), row.1.to_string()];
        print_row(&start.into_iter().chain(cells).chain([ratio(speeds[0], valkey)]).collect::<Vec<_>>());
    }
    Ok(())
}
