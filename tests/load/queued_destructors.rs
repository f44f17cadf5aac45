//! A cancellation only signals: queued work is dropped on a task, and the wait covers that.

use std::cell::Cell;
use std::sync::{Arc, Mutex};

use taskgroup::*;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::{block_in_place, try_id};
use tokio::time::sleep;

use super::each_kind::*;
use crate::support::*;

const PIECES: usize = 4;

thread_local! {
    static IS_CANCELLING: Cell<bool> = const { Cell::new(false) };
}

fn cancelling(cancel: impl FnOnce()) {
    IS_CANCELLING.set(true);
    cancel();
    IS_CANCELLING.set(false);
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Dropped {
    OnATask,
    InsideTheCancellation,
    /// Such as in tokio's time driver.
    OutsideAnyTask,
}

/// Makes work that never ends, and records where each piece is dropped.
#[derive(Clone, Default)]
struct Witness {
    started: Arc<Notify>,
    drops: Arc<Mutex<Vec<Dropped>>>,
}

impl Witness {
    fn guard(&self) -> impl Send + use<> {
        let drops = Arc::clone(&self.drops);
        on_drop(move || {
            // A wait that did not cover this destructor would return before the record is made.
            compute(ms(2));
            drops.lock().unwrap().push(match try_id() {
                _ if IS_CANCELLING.get() => Dropped::InsideTheCancellation,
                Some(_) => Dropped::OnATask,
                None => Dropped::OutsideAnyTask,
            });
        })
    }

    fn work(&self) -> Vec<BoxedWork> {
        repeat(PIECES, || {
            let (started, guard) = (Arc::clone(&self.started), self.guard());
            async move {
                started.notify_one();
                hold(guard).await
            }
        })
    }

    #[track_caller]
    fn assert_all_dropped_on_tasks(&self) {
        assert_eq!(*self.drops.lock().unwrap(), [Dropped::OnATask; PIECES]);
    }
}

/// Runs `test` in a task, so that what the caller itself drops is dropped on a task too.
fn in_a_task<F>(test: impl Fn(Witness) -> F + Copy + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    on_each_runtime(move |_| async move { tokio::spawn(test(Witness::default())).await.unwrap() });
}

async fn assert_only_signals(kind: Kind, witness: Witness, parent: Ctx, cancel: impl FnOnce()) {
    let run = kind.run_many(builder().limit(1).parent(parent), witness.work());
    let cancel = async {
        witness.started.notified().await;
        cancelling(cancel);
    };
    assert!(tokio::join!(run, cancel).0.is_err());
    witness.assert_all_dropped_on_tasks();
}

test_each_kind!(cancelling_a_parent_token_runs_no_destructor);
fn cancelling_a_parent_token_runs_no_destructor(kind: Kind) {
    in_a_task(move |witness| {
        let token = CancellationToken::new();
        assert_only_signals(kind, witness, Ctx::from(&token), move || token.cancel())
    });
}

test_each_kind!(cancelling_a_parent_context_runs_no_destructor);
fn cancelling_a_parent_context_runs_no_destructor(kind: Kind) {
    in_a_task(move |witness| {
        let root = Ctx::new();
        assert_only_signals(kind, witness, root.child(), move || root.cancel())
    });
}

test_each_kind!(a_deadline_runs_no_destructor_in_the_time_driver);
fn a_deadline_runs_no_destructor_in_the_time_driver(kind: Kind) {
    in_a_task(move |witness| async move {
        let settings = builder().limit(1).timeout(ms(30));
        assert_timed_out(kind.run_many(settings, witness.work()).await);
        witness.assert_all_dropped_on_tasks();
    });
}

#[test]
fn cancelling_a_group_runs_no_destructor() {
    in_a_task(|witness| async move {
        let group = spawn_all(builder().limit(1), witness.work());
        cancelling(|| group.cancel());
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
        witness.assert_all_dropped_on_tasks();
    });
}

#[test]
fn cancelling_a_group_drops_no_queued_closure() {
    in_a_task(|witness| async move {
        let group: Group = builder().limit(1).build();
        group.spawn(hold(()));
        for _ in 0..PIECES {
            let guard = witness.guard();
            group.spawn_blocking(move |_| {
                drop(guard);
                Err("it ran")
            });
        }
        cancelling(|| group.cancel());
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
        witness.assert_all_dropped_on_tasks();
    });
}

#[test]
fn a_queue_behind_a_reserved_slot_is_dropped_though_no_task_is_running() {
    in_a_task(|witness| async move {
        let group: Group = builder().limit(1).build();
        let _slot = group.try_reserve().unwrap();
        for work in witness.work() {
            group.spawn(work);
        }
        cancelling(|| group.cancel());
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
        witness.assert_all_dropped_on_tasks();
    });
}

/// Drops what `start` returns inside a task of an outer group, whose wait has to cover the work.
fn assert_dropping_only_signals<T: 'static>(start: fn(Vec<BoxedWork>) -> T) {
    in_a_task(move |witness| async move {
        let (outer, work): (Group, _) = (Group::new(), witness.work());
        outer.spawn(async move {
            let owner = start(work);
            cancelling(|| drop(owner));
            Ok(())
        });
        outer.wait().await.unwrap();
        witness.assert_all_dropped_on_tasks();
    });
}

#[test]
fn dropping_a_group_runs_no_destructor() {
    assert_dropping_only_signals(|work| spawn_all(builder().limit(1), work));
}

#[test]
fn dropping_a_pool_runs_no_destructor() {
    assert_dropping_only_signals(|work| {
        let pool = WorkerPool::new(1, PIECES, |job: BoxedWork| job);
        for job in work {
            assert!(pool.try_submit(job).is_ok());
        }
        pool
    });
}

#[test]
fn a_token_may_be_cancelled_under_a_mutex_that_a_queued_tasks_destructor_locks() {
    on_each_runtime(|_| async {
        let (token, drops) = (CancellationToken::new(), Arc::new(Mutex::new(0)));
        let work = repeat(2, || {
            let drops = Arc::clone(&drops);
            hold(on_drop(move || *drops.lock().unwrap() += 1))
        });
        let group = spawn_all(builder().limit(1).parent(&token), work);
        {
            let _locked = drops.lock().unwrap();
            token.cancel();
        }
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
        assert_eq!(*drops.lock().unwrap(), 2);
    });
}

/// Where this goes wrong, it aborts the process.
fn a_queued_destructor_may_block_at_a_deadline(kind: Kind) {
    let test = move || {
        let flush = || block_in_place(|| Handle::current().block_on(sleep(ms(1))));
        let work = repeat(2, || hold(on_drop(flush)));
        let run = kind.run_many(builder().limit(1).timeout(ms(30)), work);
        assert_timed_out(Flavour::Workers(2).runtime().block_on(run));
    };
    in_its_own_process(|| without_hanging(test));
}

test_each_kind!(@only a_queued_destructor_may_block_at_a_deadline, in_a_group: Task, in_a_map: MapItem, in_a_pool: PoolJob);
