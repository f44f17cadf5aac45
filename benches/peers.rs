//! Our time over a peer's, as medians of interleaved rounds.

use std::hint::black_box;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use taskgroup::{TaskGroup, Timer};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio::task::{JoinSet, yield_now};

const ROUNDS: usize = 21;
const LIMIT: Duration = Duration::from_secs(10);
const MESSAGES: u32 = 100_000;
const GROUPS: u32 = 200;
const TASKS: u32 = 100;

/// Runs a workload, and returns the time of one operation.
type Contender = fn() -> BoxFuture<'static, Duration>;

fn full_channel() -> mpsc::UnboundedReceiver<u32> {
    let (sender, receiver) = mpsc::unbounded_channel();
    (0..MESSAGES).for_each(|message| sender.send(message).unwrap());
    receiver
}

async fn receive_with_timer() -> Duration {
    let mut messages = full_channel();
    let start = Instant::now();
    let mut timer = Timer::new();
    while let Some(message) = timer.timeout(LIMIT, messages.recv()).await.unwrap() {
        black_box(message);
    }
    start.elapsed() / MESSAGES
}

async fn receive_with_tokio() -> Duration {
    let mut messages = full_channel();
    let start = Instant::now();
    while let Some(message) = tokio::time::timeout(LIMIT, messages.recv()).await.unwrap() {
        black_box(message);
    }
    start.elapsed() / MESSAGES
}

async fn yield_once() -> Result<(), std::convert::Infallible> {
    yield_now().await;
    Ok(())
}

async fn fan_out_with_group() -> Duration {
    let start = Instant::now();
    for _ in 0..GROUPS {
        let group = TaskGroup::new();
        for _ in 0..TASKS {
            group.spawn(yield_once());
        }
        group.wait().await.unwrap();
    }
    start.elapsed() / (GROUPS * TASKS)
}

async fn fan_out_with_join_set() -> Duration {
    let start = Instant::now();
    for _ in 0..GROUPS {
        let mut set = JoinSet::new();
        for _ in 0..TASKS {
            set.spawn(yield_once());
        }
        while let Some(result) = set.join_next().await {
            result.unwrap().unwrap();
        }
    }
    start.elapsed() / (GROUPS * TASKS)
}

fn medians(runtime: &Runtime, contenders: [Contender; 2]) -> [Duration; 2] {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (times, contender) in times.iter_mut().zip(contenders) {
            times.push(runtime.block_on(runtime.spawn(contender())).unwrap());
        }
    }
    times.map(|mut times| {
        times.sort();
        times[ROUNDS / 2]
    })
}

fn main() -> std::io::Result<()> {
    let workloads: [(&str, &str, [Contender; 2]); 2] = [
        (
            "Timed receive, message ready",
            "`tokio::time::timeout`",
            [
                || Box::pin(receive_with_timer()),
                || Box::pin(receive_with_tokio()),
            ],
        ),
        (
            "Fan-out of 100 that yield once",
            "`JoinSet`",
            [
                || Box::pin(fan_out_with_group()),
                || Box::pin(fan_out_with_join_set()),
            ],
        ),
    ];
    let runtimes = [
        (
            "two workers",
            Builder::new_multi_thread()
                .worker_threads(2)
                .enable_time()
                .build()?,
        ),
        (
            "current thread",
            Builder::new_current_thread().enable_time().build()?,
        ),
    ];
    println!("| Workload | Peer | Runtime | Ours | Peer's | Ratio |\n|---|---|---|---|---|---|");
    for (workload, peer, contenders) in workloads {
        for (flavour, runtime) in &runtimes {
            let [ours, theirs] = medians(runtime, contenders);
            let ratio = ours.div_duration_f64(theirs);
            println!("| {workload} | {peer} | {flavour} | {ours:?} | {theirs:?} | {ratio:.2} |");
        }
    }
    Ok(())
}
