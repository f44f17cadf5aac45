//! Random trees of groups on two threads and the real clock. `SOAK_SEED` repeats the plans of a long
//! run, and `SOAK_TASKS` sets its size.

mod random_trees;
mod support;

use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock};

use futures::future::BoxFuture;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use random_trees::{Plan, Totals};
use support::*;
use taskgroup::{Ctx, ErrorKind, WaitGroup, WaitGuard};
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

#[global_allocator]
static ALLOCATOR: heap::Counting = heap::Counting;

const PLANS: usize = 2000;
const TREES_AT_ONCE: usize = 200;
const ROUNDS: usize = 10;
const MOST_HELD: usize = 1_000_000;
const DEEP: usize = 10_000;

/// Goes round the test harness, which would hide the output of a run that passes.
fn report(line: std::fmt::Arguments<'_>) {
    writeln!(std::io::stdout().lock(), "{line}").unwrap();
}

/// Waits until tokio counts only the soak's own task.
async fn every_task_ends() {
    let alive = || Handle::current().metrics().num_alive_tasks();
    let start = Instant::now();
    while alive() > 1 {
        assert!(
            start.elapsed() < ms(30_000),
            "{} tasks are left",
            alive() - 1
        );
        sleep(ms(5)).await;
    }
}

async fn run_trees(plans: &Arc<[Arc<Plan>]>, totals: &Arc<Totals>, until_started: usize) {
    let lane = |lane| {
        let (plans, totals) = (plans.clone(), totals.clone());
        async move {
            let mut rng = fastrand::Rng::with_seed((until_started + lane) as u64);
            while totals.started.load(SeqCst) < until_started {
                let run = random_trees::run(
                    plans[rng.usize(..PLANS)].clone(),
                    totals.clone(),
                    Clock::Real,
                );
                tokio::time::timeout(ms(60_000), run)
                    .await
                    .expect("a wait hung");
                tokio::task::consume_budget().await;
            }
        }
    };
    JoinSet::from_iter((0..TREES_AT_ONCE).map(lane))
        .join_all()
        .await;
}

async fn hold_alive_and_cancel(tasks: usize) {
    let (group, unstarted, alive): (Group, _, _) =
        (Group::new(), WaitGroup::new(), Alive::default());
    for _ in 0..tasks {
        let (starting, guard) = (unstarted.add(), alive.guard());
        group.spawn(async move {
            drop(starting);
            hold(guard).await
        });
    }
    unstarted.wait().await;
    assert_eq!((group.len(), alive.count()), (tasks, tasks));
    group.cancel();
    assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(alive.count(), 0);
}

async fn nest_and_cancel(depth: usize) {
    fn nest(
        levels: usize,
        parent: Ctx,
        guard: Arc<()>,
        descent: WaitGuard,
    ) -> BoxFuture<'static, Done> {
        Box::pin(async move {
            if levels == 0 {
                drop(descent);
                return hold(guard).await;
            }
            // Half inherit the cancellation, and half are only dropped.
            let inner: Group = if levels % 2 == 0 {
                builder().parent(parent)
            } else {
                builder()
            }
            .build();
            inner.spawn(nest(
                levels - 1,
                inner.ctx().clone(),
                guard.clone(),
                descent,
            ));
            inner.wait().await.map(drop).map_err(|_| "stopped")
        })
    }
    let (group, alive, descent): (Group, _, _) = (Group::new(), Alive::default(), WaitGroup::new());
    group.spawn(nest(
        depth,
        group.ctx().clone(),
        alive.guard(),
        descent.add().unwrap(),
    ));
    descent.wait().await;
    assert_eq!(alive.count(), depth + 1);
    group.cancel();
    group.wait().await.unwrap_err();
    assert_eq!(alive.count(), 0);
}

fn cancel_a_chain_of_contexts(depth: usize) {
    let root = Ctx::new();
    let leaf = (0..depth).fold(root.clone(), |parent, _| parent.child());
    let mut through_tokens = vec![leaf];
    for level in 0..depth {
        through_tokens.push(Ctx::from(through_tokens[level].token()).child());
    }
    root.cancel();
    assert!(through_tokens.iter().all(Ctx::is_cancelled));
}

fn make_plans(seed: u64) -> Arc<[Arc<Plan>]> {
    let mut runner = TestRunner::new(Config {
        rng_seed: RngSeed::Fixed(seed),
        ..Config::default()
    });
    let strategy = random_trees::plans(2, 2);
    (0..PLANS)
        .map(|_| strategy.new_tree(&mut runner).unwrap().current())
        .collect()
}

async fn soak(tasks: usize, seed: u64, totals: Arc<Totals>) {
    report(format_args!("seed {seed}"));
    let plans = make_plans(seed);
    let (start, already, mut heaps) = (
        Instant::now(),
        totals.started.load(SeqCst),
        Vec::with_capacity(ROUNDS),
    );
    for round in 1..=ROUNDS {
        run_trees(&plans, &totals, already + tasks * round / ROUNDS).await;
        every_task_ends().await;
        totals.assert_all_is_well();
        heaps.push(heap::all_bytes() / 1024);
    }
    report(format_args!(
        "{totals:#?}\nKiB on the heap after each round: {heaps:?}"
    ));
    assert!(heaps[ROUNDS - 1] - heaps[0] < 128, "the heap grew");
    totals.assert_all_was_tried();

    let held = (tasks / 10).min(MOST_HELD);
    hold_alive_and_cancel(held).await;
    nest_and_cancel(DEEP).await;
    cancel_a_chain_of_contexts(DEEP);
    every_task_ends().await;
    let time = start.elapsed();
    report(format_args!(
        "held {held} tasks at once, and nested {DEEP} deep; {time:.1?} in all"
    ));
}

fn run(tasks: usize, seed: u64) {
    // The heap and the subscriber are the process's, so runs take turns.
    static TOTALS: LazyLock<std::sync::Mutex<Arc<Totals>>> = LazyLock::new(|| {
        let totals = Arc::new(Totals::default());
        tracing::subscriber::set_global_default(totals.subscriber()).unwrap();
        totals.into()
    });
    let totals = TOTALS.lock().unwrap();
    let runtime = two_workers();
    runtime
        .block_on(runtime.spawn(soak(tasks, seed, totals.clone())))
        .unwrap();
}

#[test]
fn fifty_thousand_tasks_keep_the_promises() {
    run(50_000, 1);
}

#[test]
#[ignore = "long: run it in release mode"]
fn ten_million_tasks_keep_the_promises() {
    let seed = setting("SOAK_SEED").unwrap_or_else(|| fastrand::u64(..));
    run(setting("SOAK_TASKS").unwrap_or(10_000_000), seed);
}

fn setting<T: std::str::FromStr>(name: &str) -> Option<T> {
    let number = std::env::var(name).ok()?.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} must be a whole number")))
}
