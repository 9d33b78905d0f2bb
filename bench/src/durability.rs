//! `checkpoint` and `log`: what keeping the data on disk costs.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use almandine_harness::{Client, Server, Value};
use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::compare::load;
use crate::driver::{Connections, Measurement};
use crate::lineup::{Contender, Kind, Lineup, Peer, split_cores};
use crate::report::{median, megabytes, print_heading, print_row, ratio};
use crate::workload::{Dataset, Keys, POOL_REQUESTS, Pool};

const POLLING_INTERVAL: Duration = Duration::from_millis(10);

/// Each level's name, and its `appendonly` and `appendfsync`.
const LEVELS: [(&str, &str, &str); 3] =
    [("no log", "no", "everysec"), ("everysec", "yes", "everysec"), ("always", "yes", "always")];

/// Pipelines, and their connections.
const SHAPES: [(usize, usize); 2] = [(1024, 4), (16, 32)];

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    #[command(flatten)]
    dataset: Dataset,
    /// A folder on the disk to measure. Each server gets a new one inside it
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    dir: PathBuf,
    /// Runs for each figure and server
    #[arg(long, default_value_t = 3, value_parser = crate::count(1..=1000))]
    runs: usize,
    /// The length of one run of `log`
    #[arg(long, default_value = "5", value_parser = crate::seconds)]
    seconds: Duration,
}

/// A server that holds the dataset, on one core.
struct Subject {
    contender: Contender,
    server: Server,
    core: usize,
    _folder: TempDir,
}

fn prepare(options: &Options) -> Result<Vec<Subject>> {
    let (contenders, core) = (options.lineup.contenders(&[Peer::Valkey])?, split_cores()?);
    let prepare = |contender: Contender| {
        ensure!(contender.kind != Kind::Floor, "the floor keeps nothing on disk");
        let folder = tempfile::tempdir_in(&options.dir)?;
        let contender = contender.in_folder(folder.path());
        let server = contender.start(Some(core))?;
        eprintln!("loading {} keys into {}", options.dataset.keys, contender.name);
        load(contender.kind, &server, options.dataset).with_context(|| contender.failure(&server))?;
        Ok(Subject { contender, server, core, _folder: folder })
    };
    contenders.into_iter().map(prepare).collect()
}

fn order(client: &mut Client, command: &[&str]) -> Result<()> {
    let reply = client.try_call(command)?;
    ensure!(matches!(reply, Value::Simple(_)), "{command:?} got {reply:?}");
    Ok(())
}

/// Calls `meanwhile` until no checkpoint is running or due.
fn await_rest(client: &mut Client, mut meanwhile: impl FnMut()) -> Result<()> {
    let busy = ["rdb_bgsave_in_progress:1", "aof_rewrite_in_progress:1", "aof_rewrite_scheduled:1"];
    loop {
        let info = client.try_call(&["INFO", "persistence"])?.text();
        if !busy.iter().any(|line| info.contains(line)) {
            return Ok(());
        }
        meanwhile();
        thread::sleep(POLLING_INTERVAL);
    }
}

fn sets(dataset: Dataset, pipeline: usize) -> Pool {
    Pool::new(&[(1, dataset.set())], &Keys::Uniform(dataset.keys), pipeline, POOL_REQUESTS)
}

/// Valkey's figure, if it is among the subjects.
fn of_valkey(subjects: &[Subject], figure: impl Fn(usize) -> f64) -> Option<f64> {
    subjects.iter().position(|subject| subject.contender.kind == Kind::Valkey).map(figure)
}

/// One run of `checkpoint`.
struct Lap {
    save: Duration,
    restart: Duration,
    /// The SETs during a BGSAVE.
    writes: Measurement,
    grown_bytes: u64,
}

impl Subject {
    fn lap(&mut self, dataset: Dataset, pool: &Pool) -> Result<Lap> {
        let mut client = Client::connect(self.server.address())?;
        let began = Instant::now();
        order(&mut client, &["SAVE"])?;
        let save = began.elapsed();

        let connections = Connections::tcp(self.server.address(), SHAPES[0].1)?;
        let (resident, is_over) = (self.server.resident_bytes(), AtomicBool::new(false));
        let mut peak = resident;
        let writes = thread::scope(|scope| {
            let batches = || pool.endless().take_while(|_| !is_over.load(Ordering::Relaxed));
            let writing = scope.spawn(move || connections.drive(batches(), None));
            let saved = order(&mut client, &["BGSAVE"])
                .and_then(|()| await_rest(&mut client, || peak = peak.max(self.server.resident_bytes())));
            is_over.store(true, Ordering::Relaxed);
            saved.and(writing.join().expect("the driver does not panic"))
        })?;

        self.server.signal(rustix::process::Signal::KILL);
        self.server.wait();
        let began = Instant::now();
        self.server = self.contender.start(Some(self.core))?;
        let keys = Client::connect(self.server.address())?.try_call(&["DBSIZE"])?;
        ensure!(keys == Value::Integer(dataset.keys as i64), "after a restart, DBSIZE got {keys:?}");
        Ok(Lap { save, restart: began.elapsed(), writes, grown_bytes: peak - resident })
    }

    fn set_level(&self, (_, log, fsync): (&str, &str, &str)) -> Result<()> {
        let mut client = Client::connect(self.server.address())?;
        order(&mut client, &["CONFIG", "SET", "appendonly", log, "appendfsync", fsync])?;
        await_rest(&mut client, || ())
    }
}

pub fn checkpoint(options: &Options) -> Result<()> {
    let (mut subjects, pool) = (prepare(options)?, sets(options.dataset, SHAPES[0].0));
    let mut laps: Vec<Vec<Lap>> = subjects.iter().map(|_| Vec::new()).collect();
    for run in 1..=options.runs {
        for (subject, laps) in subjects.iter_mut().zip(&mut laps) {
            let lap =
                subject.lap(options.dataset, &pool).with_context(|| subject.contender.failure(&subject.server))?;
            eprintln!(
                "run {run}: {} saves in {:.2?}, restarts in {:.2?}",
                subject.contender.name, lap.save, lap.restart
            );
            laps.push(lap);
        }
    }
    print_heading(
        &format!(
            "{} keys: medians of {} runs, and the worst wait and growth in any.",
            options.dataset.keys, options.runs
        ),
        &[
            "Server",
            "SAVE s",
            "Times as fast as Valkey",
            "Restart s",
            "Times as fast as Valkey",
            "BGSAVE under SETs s",
            "Million SETs a second",
            "Worst wait ms",
            "Growth MB",
        ],
    );
    for (index, subject) in subjects.iter().enumerate() {
        let (own, mut row) = (&laps[index], vec![subject.contender.name.clone()]);
        for time in [|lap: &Lap| lap.save, |lap: &Lap| lap.restart] {
            let seconds = |index: usize| median(laps[index].iter().map(|lap| time(lap).as_secs_f64()));
            let valkeys_speed = of_valkey(&subjects, seconds).map(f64::recip);
            row.extend([format!("{:.2}", seconds(index)), ratio(seconds(index).recip(), valkeys_speed)]);
        }
        let worst_wait = own.iter().map(|lap| lap.writes.latencies.micros_at(100.0)).fold(0.0, f64::max);
        // A peer's growth is in the process that it forks.
        let growth = own.iter().map(|lap| lap.grown_bytes).max().filter(|_| subject.contender.kind == Kind::Almandine);
        row.extend([
            format!("{:.2}", median(own.iter().map(|lap| lap.writes.elapsed.as_secs_f64()))),
            format!("{:.2}", median(own.iter().map(|lap| lap.writes.per_second())) / 1e6),
            format!("{:.1}", worst_wait / 1e3),
            growth.map_or_else(|| "-".into(), megabytes),
        ]);
        print_row(&row);
    }
    Ok(())
}

pub fn log(options: &Options) -> Result<()> {
    let (subjects, mut rows) = (prepare(options)?, Vec::new());
    for (pipeline, connections) in SHAPES {
        let (pool, shape) =
            (sets(options.dataset, pipeline), format!("pipeline {pipeline}, {connections} connections"));
        let mut speeds = vec![LEVELS.map(|_| Vec::new()); subjects.len()];
        for run in 1..=options.runs {
            for (subject @ Subject { contender, server, .. }, speeds) in subjects.iter().zip(&mut speeds) {
                for (level, speeds) in LEVELS.into_iter().zip(speeds) {
                    let speed = subject
                        .set_level(level)
                        .and_then(|()| Connections::tcp(server.address(), connections))
                        .and_then(|connections| connections.drive(pool.endless(), Some(options.seconds)))
                        .with_context(|| contender.failure(server))?
                        .per_second();
                    eprintln!(
                        "{shape}, {}, run {run}: {} {:.3} million a second",
                        level.0,
                        contender.name,
                        speed / 1e6
                    );
                    speeds.push(speed);
                }
                // So that it leaves the core and the disk to the next server.
                subject.set_level(LEVELS[0])?;
            }
        }
        let speed = |subject: usize, level: usize| median(speeds[subject][level].iter().copied());
        for (level, (name, ..)) in LEVELS.into_iter().enumerate() {
            rows.extend(subjects.iter().enumerate().map(|(index, subject)| {
                let (own, valkey) = (speed(index, level), of_valkey(&subjects, |valkey| speed(valkey, level)));
                let figures = [format!("{:.3}", own / 1e6), ratio(own, Some(speed(index, 0))), ratio(own, valkey)];
                [[shape.clone(), name.into(), subject.contender.name.clone()], figures].concat()
            }));
        }
    }
    print_heading(
        &format!("SET on {} keys: medians of {} runs of {:?}.", options.dataset.keys, options.runs, options.seconds),
        &["Row", "Level", "Server", "Million a second", "To no log", "To Valkey"],
    );
    rows.iter().for_each(|row| print_row(row));
    Ok(())
}
