//! Requests that all time out, as when a back end hangs. Times are for one request.
//!
//! Each request is a task of an outer group, and has three tasks that never end. All share one
//! deadline. The idle time from the start of the last task until that deadline is not counted.

use std::convert::Infallible;
use std::future::pending;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use taskgroup::{Ctx, ErrorKind, TaskGroup};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use crate::service::{ROOT, TOKEN};
use crate::work::http_call;
use crate::{Workload, workload};

/// So many that the timer's tick of 1 ms is a small part of the time.
const REQUESTS: usize = 5_000;
const TASKS_PER_REQUEST: usize = 3;

struct Round {
    deadline: Instant,
    unstarted: AtomicUsize,
    all_started: OnceLock<Instant>,
}

async fn hang(round: Arc<Round>) -> Result<(), Infallible> {
    if round.unstarted.fetch_sub(1, Ordering::Relaxed) == 1 {
        round.all_started.get_or_init(Instant::now);
    }
    drop(round);
    pending::<()>().await;
    // Never reached, but it gives this future a call's size.
    http_call(()).await
}

async fn per_request<F: Future<Output = ()>>(serve: fn(Arc<Round>) -> F) -> f64 {
    let mut timeout = Duration::from_millis(100);
    loop {
        let start = Instant::now();
        let round = Arc::new(Round {
            deadline: start + timeout,
            unstarted: AtomicUsize::new(REQUESTS * TASKS_PER_REQUEST),
            all_started: OnceLock::new(),
        });
        serve(Arc::clone(&round)).await;
        match round.all_started.get() {
            Some(&all_started) if all_started < round.deadline => {
                let busy = start.elapsed() - (round.deadline - all_started);
                return busy.as_nanos() as f64 / REQUESTS as f64;
            }
            // Tasks that never started did less work, so this round does not count.
            _ => timeout *= 2,
        }
    }
}

async fn groups(round: Arc<Round>) {
    let request = async |round: Arc<Round>| {
        let settings = TaskGroup::builder().parent(Ctx::current());
        let group = settings.deadline(round.deadline).build();
        for _ in 0..TASKS_PER_REQUEST {
            group.spawn(hang(Arc::clone(&round)));
        }
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::TimedOut);
        Ok::<_, Infallible>(())
    };
    let requests = TaskGroup::builder().parent(&*ROOT).build();
    for _ in 0..REQUESTS {
        requests.spawn(request(Arc::clone(&round)));
    }
    requests.wait().await.unwrap();
}

async fn join_sets(round: Arc<Round>) {
    let request = async |round: Arc<Round>| {
        let mut set = JoinSet::from_iter((0..TASKS_PER_REQUEST).map(|_| hang(Arc::clone(&round))));
        let timed = timeout_at(round.deadline, set.join_next());
        TOKEN.run_until_cancelled(timed).await.unwrap().unwrap_err();
        // A group also waits until its tasks have been dropped.
        set.shutdown().await;
    };
    let requests = (0..REQUESTS).map(|_| request(Arc::clone(&round)));
    JoinSet::from_iter(requests).join_all().await;
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("Overload: a nested group of 3 that times out": per_request(groups),
            "`JoinSet`": per_request(join_sets)),
    ]
}
