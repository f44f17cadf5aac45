//! Our time over a peer's, as medians of interleaved rounds:
//! `peers [FILTER] [--quick] [--chart FILE.svg]`
//!
//! `FILTER` has parts of workloads' names, separated by commas, as in `Service,acquire`. `--quick`
//! runs only the first peer, only on two workers, and for at most 2 s a workload unless one round
//! takes longer. `--chart` draws the main workloads among those that were run.
//!
//! `peers FILTER --only SIDE RUNS` runs one side of a service's workload on one thread, for a
//! profiler or for `count.py`. Side 0 is ours, and side 1 the first peer.

mod bodies;
mod fan_out;
mod handles;
mod in_place;
mod maps;
mod options;
mod overload;
mod primitives;
mod report;
mod service;
mod snapshots;
mod timeouts;
mod work;

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use options::Options;
use report::{Comparison, Row};
use taskgroup::BoxError;
use tokio::runtime::{Builder, Runtime};

const MAX_ROUNDS: u32 = 61;
/// A timeout that no workload reaches.
const LIMIT: Duration = Duration::from_secs(10);

static OPERATIONS: AtomicUsize = AtomicUsize::new(0);

/// Runs a workload, and returns the nanoseconds that one operation took.
type Run = fn() -> BoxFuture<'static, f64>;

struct Workload {
    name: &'static str,
    ours: Run,
    peers: Vec<(&'static str, Run)>,
    is_charted: bool,
}

impl Workload {
    /// Gives the comparison with the first peer a bar in the chart.
    fn charted(mut self) -> Self {
        self.is_charted = true;
        self
    }
}

macro_rules! workload {
    ($name:literal: $ours:expr, $($peer:literal: $theirs:expr),+ $(,)?) => {
        $crate::Workload {
            name: $name,
            ours: || Box::pin($ours),
            peers: vec![$(($peer, || Box::pin($theirs))),+],
            is_charted: false,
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

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Compares us with each peer.
fn measure(runtime: &Runtime, workload: &Workload, options: &Options) -> Vec<Comparison> {
    let peers = workload.peers.iter().map(|(_, run)| *run);
    let mut runs = Vec::from_iter([workload.ours].into_iter().chain(peers).enumerate());
    let (mut times, mut rng) = (vec![Vec::new(); runs.len()], fastrand::Rng::with_seed(1));
    let (start, (min_rounds, time)) = (Instant::now(), options.effort());
    let has_room = |&done: &u32| done < min_rounds || start.elapsed() / done * (done + 1) <= time;
    for _ in (0..MAX_ROUNDS).take_while(has_room) {
        // Each run leaves the allocator and the caches to the next, so vary who follows whom.
        rng.shuffle(&mut runs);
        for (index, run) in &runs {
            times[*index].push(runtime.block_on(runtime.spawn(run())).unwrap());
        }
    }
    let ours = median(times.remove(0));
    let compare = |theirs| Comparison::new(ours, median(theirs));
    times.into_iter().map(compare).collect()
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

/// Prints a row for each peer of each workload, and returns the rows for the chart.
fn print_rows(runtimes: &Runtimes, workloads: &[Workload], options: &Options) -> Vec<Row> {
    let mut charted = Vec::new();
    for workload in workloads {
        let two_workers = measure(&runtimes.two_workers, workload, options);
        let one_thread =
            (!options.is_quick).then(|| measure(&runtimes.one_thread, workload, options));
        for (index, (peer, _)) in workload.peers.iter().enumerate() {
            let row = Row {
                workload: workload.name,
                peer,
                two_workers: two_workers[index],
                one_thread: one_thread.as_ref().map(|comparisons| comparisons[index]),
            };
            println!("{row}");
            charted.extend((workload.is_charted && index == 0).then_some(row));
        }
    }
    charted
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
    let options = Options::from_args()?;
    let mut traced = service::all();
    traced.extend(in_place::all());
    let untraced = [
        overload::all(),
        bodies::all(),
        snapshots::all(),
        handles::all(),
        timeouts::all(),
        fan_out::all(),
        maps::all(),
        primitives::all(),
    ];
    let mut untraced = Vec::from_iter(untraced.into_iter().flatten());
    for workloads in [&mut traced, &mut untraced] {
        workloads.retain(|each| options.selects(each.name));
        if options.is_quick {
            workloads.iter_mut().for_each(|each| each.peers.truncate(1));
        }
    }
    let selected = || traced.iter().chain(&untraced);
    for part in &options.filter {
        if !selected().any(|each| each.name.contains(part)) {
            return Err(format!("no workload's name contains {part}").into());
        }
    }
    if options.chart.is_some() && !selected().any(|each| each.is_charted) {
        return Err("the filter leaves no workload of the chart".into());
    }

    if let Some((side, runs)) = options.only {
        return run_one_side(&traced, side, runs);
    }

    println!("{}", report::header(!options.is_quick));
    let mut charted = service::with_registry(|runtimes| print_rows(runtimes, &traced, &options))?;
    charted.extend(print_rows(&Runtimes::new(|_| {})?, &untraced, &options));
    if let Some(path) = options.chart {
        std::fs::write(&path, report::chart(&charted))
            .map_err(|error| format!("cannot write {path}: {error}"))?;
    }
    Ok(())
}
