//! Our time over a peer's, as medians of interleaved rounds: `peers [FILTER] [--chart FILE.svg]`
//!
//! `peers FILTER --only SIDE RUNS` runs one side of a service's workload on one thread, for a
//! profiler or for `count.py`. Side 0 is ours, and side 1 the first peer.

mod fan_out;
mod in_place;
mod maps;
mod primitives;
mod report;
mod service;
mod timeouts;

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use report::{Comparison, Row};
use taskgroup::BoxError;
use tokio::runtime::{Builder, Runtime};

const ROUNDS: usize = 61;
/// A slow workload gets fewer rounds, though at least five, once it has run for this long.
const TIME_PER_WORKLOAD: Duration = Duration::from_secs(10);
/// A timeout that no workload reaches.
const LIMIT: Duration = Duration::from_secs(10);

static OPERATIONS: AtomicUsize = AtomicUsize::new(0);

/// Runs a workload, and returns the nanoseconds that one operation took.
type Run = fn() -> BoxFuture<'static, f64>;

struct Workload {
    name: &'static str,
    ours: Run,
    peers: Vec<(&'static str, Run)>,
}

macro_rules! workload {
    ($name:literal: $ours:expr, $($peer:literal: $theirs:expr),+ $(,)?) => {
        $crate::Workload {
            name: $name,
            ours: || Box::pin($ours),
            peers: vec![$(($peer, || Box::pin($theirs))),+],
        }
    };
}
use workload;

async fn per_operation(operations: usize, work: impl Future<Output = ()>) -> f64 {
    OPERATIONS.fetch_add(operations, Ordering::Relaxed);
    let start = Instant::now();
    work.await;
    start.elapsed().as_nanos() as f64 / operations as f64
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Compares us with each peer.
fn measure(runtime: &Runtime, workload: &Workload) -> Vec<Comparison> {
    let peers = workload.peers.iter().map(|(_, run)| *run);
    let mut runs = Vec::from_iter([workload.ours].into_iter().chain(peers).enumerate());
    let (mut times, mut rng) = (vec![Vec::new(); runs.len()], fastrand::Rng::with_seed(1));
    let start = Instant::now();
    for _ in (0..ROUNDS).take_while(|&round| round < 5 || start.elapsed() < TIME_PER_WORKLOAD) {
        // Each run leaves the allocator and the caches to the next, so vary who follows whom.
        rng.shuffle(&mut runs);
        for (index, run) in &runs {
            times[*index].push(runtime.block_on(runtime.spawn(run())).unwrap());
        }
    }
    let ours = times.remove(0);
    let compare = |theirs: &Vec<f64>| Comparison {
        ours: median(ours.iter().copied()),
        theirs: median(theirs.iter().copied()),
        // Round by round, since the machine's speed can change in the middle of a run.
        ratio: median(ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs)),
    };
    times.iter().map(compare).collect()
}

struct Runtimes {
    two_workers: Runtime,
    one_thread: Runtime,
}

impl Runtimes {
    fn new(set_up_workers: impl FnOnce(&mut Builder)) -> io::Result<Self> {
        let mut workers = Builder::new_multi_thread();
        set_up_workers(workers.worker_threads(2).enable_time());
        Ok(Self {
            two_workers: workers.build()?,
            one_thread: Builder::new_current_thread().enable_time().build()?,
        })
    }
}

/// Prints a row for each peer of each workload, and returns the first peers' rows.
fn print_rows(runtimes: &Runtimes, workloads: &[Workload]) -> Vec<Row> {
    let mut headlines = Vec::new();
    for workload in workloads {
        let comparisons = measure(&runtimes.two_workers, workload)
            .into_iter()
            .zip(measure(&runtimes.one_thread, workload));
        for (index, (two_workers, one_thread)) in comparisons.enumerate() {
            let (peer, _) = workload.peers[index];
            let row = Row {
                workload: workload.name,
                peer,
                two_workers,
                one_thread,
            };
            println!("{row}");
            headlines.extend((index == 0).then_some(row));
        }
    }
    headlines
}

/// Prints how many operations that was.
fn run_one_side(workloads: &[Workload], side: usize, runs: usize) -> Result<(), BoxError> {
    let workload = workloads
        .first()
        .ok_or("--only needs a service's workload")?;
    let mut sides = [workload.ours]
        .into_iter()
        .chain(workload.peers.iter().map(|(_, run)| *run));
    let run = sides.nth(side).ok_or("the workload has no such side")?;
    service::with_registry(|Runtimes { one_thread, .. }| {
        (0..runs).try_for_each(|_| one_thread.block_on(one_thread.spawn(run())).map(drop))
    })??;
    println!("{}", OPERATIONS.load(Ordering::Relaxed));
    Ok(())
}

fn main() -> Result<(), BoxError> {
    let (mut filter, mut chart, mut only) = (String::new(), None, None);
    let mut args = std::env::args().skip(1).filter(|arg| arg != "--bench");
    while let Some(arg) = args.next() {
        match arg.as_str() {
            "--chart" => chart = Some(args.next().ok_or("--chart needs a file name")?),
            "--only" => {
                let mut number = || args.next().and_then(|arg| arg.parse::<usize>().ok());
                only = Some(number().zip(number()).ok_or("--only needs two numbers")?);
            }
            flag if flag.starts_with('-') => return Err(format!("unknown flag {flag}").into()),
            _ => filter = arg,
        }
    }
    let mut traced = service::all();
    traced.extend(in_place::all());
    let untraced = [
        timeouts::all(),
        fan_out::all(),
        maps::all(),
        primitives::all(),
    ];
    let mut untraced = Vec::from_iter(untraced.into_iter().flatten());
    for workloads in [&mut traced, &mut untraced] {
        workloads.retain(|each| each.name.contains(&filter));
    }
    if traced.is_empty() && untraced.is_empty() {
        return Err(format!("no workload's name contains {filter}").into());
    }

    if let Some((side, runs)) = only {
        return run_one_side(&traced, side, runs);
    }

    println!("{}", report::HEADER);
    let mut headlines = service::with_registry(|runtimes| print_rows(runtimes, &traced))?;
    headlines.extend(print_rows(&Runtimes::new(|_| {})?, &untraced));
    if let Some(path) = chart {
        std::fs::write(&path, report::chart(&headlines))
            .map_err(|error| format!("cannot write {path}: {error}"))?;
    }
    Ok(())
}
