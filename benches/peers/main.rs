//! Our time over a peer's, as medians of interleaved rounds. An argument filters the workloads.

mod fan_out;
mod primitives;
mod timeouts;

use std::time::Duration;

use futures::future::BoxFuture;
use tokio::runtime::{Builder, Runtime};

const ROUNDS: usize = 15;
/// A timeout that no workload reaches.
const LIMIT: Duration = Duration::from_secs(10);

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
    let start = std::time::Instant::now();
    work.await;
    start.elapsed().as_nanos() as f64 / operations as f64
}

/// The time of each round: ours, then each peer's.
fn rounds(runtime: &Runtime, workload: &Workload) -> Vec<Vec<f64>> {
    let peers = workload.peers.iter().map(|(_, run)| *run);
    let runs: Vec<Run> = [workload.ours].into_iter().chain(peers).collect();
    let mut times = vec![Vec::new(); runs.len()];
    for _ in 0..ROUNDS {
        for (times, run) in times.iter_mut().zip(&runs) {
            times.push(runtime.block_on(runtime.spawn(run())).unwrap());
        }
    }
    times
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() -> std::io::Result<()> {
    let filter = std::env::args()
        .skip(1)
        .find(|arg| !arg.starts_with('-'))
        .unwrap_or_default();
    let two = Builder::new_multi_thread()
        .worker_threads(2)
        .enable_time()
        .build()?;
    let one = Builder::new_current_thread().enable_time().build()?;
    println!(
        "| Workload | Peer | Two workers: ns, ours / peer's | Ratio | One thread: ns | Ratio |"
    );
    println!("|---|---|---|---|---|---|");
    let workloads = [timeouts::all(), fan_out::all(), primitives::all()];
    for workload in workloads
        .iter()
        .flatten()
        .filter(|workload| workload.name.contains(&filter))
    {
        let results = [&two, &one].map(|runtime| rounds(runtime, workload));
        for (index, (peer, _)) in workload.peers.iter().enumerate() {
            print!("| {} | {peer} |", workload.name);
            for times in &results {
                let (ours, theirs) = (&times[0], &times[index + 1]);
                // Round by round, since the machine's speed can change in the middle of a run.
                let ratio = median(ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs));
                let [ours, theirs] = [ours, theirs].map(|times| median(times.iter().copied()));
                print!(" {ours:.0} / {theirs:.0} | {ratio:.2} |");
            }
            println!();
        }
    }
    Ok(())
}
