//! Nothing starts after a deadline, although the workers are too busy to fire its timer.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use taskgroup::*;
use tokio::time::Instant;

use super::each_kind::*;
use crate::support::*;

const TIMEOUT: Duration = ms(50);

/// When each piece of work started.
#[derive(Clone, Default)]
struct Starts(Arc<Mutex<Vec<Instant>>>);

impl Starts {
    fn start_and_compute(&self, duration: Duration) {
        let now = Instant::now();
        self.0.lock().unwrap().push(now);
        compute(duration);
    }

    /// Several times as much work as four threads can do in `TIMEOUT`.
    fn too_much_work(&self, kind: Kind) -> Vec<BoxedWork> {
        let (count, each) = match kind {
            Kind::JoinEntrant | Kind::InPlaceJoinEntrant => (12, TIMEOUT + ms(5)),
            _ => (1000, ms(1)),
        };
        repeat(count, || {
            let starts = self.clone();
            async move {
                starts.start_and_compute(each);
                kind.carry_on()
            }
        })
    }

    /// Work that passed the library's check just before the deadline may read the clock just
    /// after it, which can happen once on each thread.
    #[track_caller]
    fn assert_none_after(&self, deadline: Instant, threads: usize) {
        let starts = self.0.lock().unwrap();
        let late = starts.iter().filter(|&&start| start > deadline).count();
        assert!(late <= threads, "{late} of {} started late", starts.len());
    }
}

/// Awaits a call that counts `TIMEOUT` from its first poll, and gives the latest instant that its
/// deadline can have been.
async fn with_its_deadline<F: Future>(call: F) -> (F::Output, Instant) {
    let mut call = pin!(call);
    let first_poll = futures::poll!(&mut call);
    let deadline = Instant::now() + TIMEOUT;
    match first_poll {
        Poll::Ready(output) => (output, deadline),
        Poll::Pending => (call.await, deadline),
    }
}

fn assert_stops_starting(kind: Kind, settings: fn() -> Builder) {
    on_each_runtime(move |flavour| async move {
        let starts = Starts::default();
        let work = starts.too_much_work(kind);
        let (outcome, deadline) = with_its_deadline(kind.run_many(settings(), work)).await;
        // In place, the first poll runs work too, so its first start is the closer bound.
        let first_start = starts.0.lock().unwrap().first().copied();
        let deadline = first_start.map_or(deadline, |at| deadline.min(at + TIMEOUT));
        starts.assert_none_after(deadline, flavour.threads());
        assert_timed_out(outcome);
    });
}

test_each_kind!(nothing_starts_after_the_deadline_under_a_wide_limit);
fn nothing_starts_after_the_deadline_under_a_wide_limit(kind: Kind) {
    assert_stops_starting(kind, || builder().limit(64).timeout(TIMEOUT));
}

test_each_kind!(nothing_starts_after_the_deadline_under_a_narrow_limit);
fn nothing_starts_after_the_deadline_under_a_narrow_limit(kind: Kind) {
    assert_stops_starting(kind, || builder().limit(4).timeout(TIMEOUT));
}

test_each_kind!(nothing_starts_after_an_inherited_deadline);
fn nothing_starts_after_an_inherited_deadline(kind: Kind) {
    assert_stops_starting(kind, || {
        let parent = Ctx::new().with_timeout(TIMEOUT).child();
        builder().limit(4).parent(parent)
    });
}

test_each_kind!(nothing_starts_under_a_parent_whose_timer_is_overdue);
fn nothing_starts_under_a_parent_whose_timer_is_overdue(kind: Kind) {
    on_each_runtime(move |_| async move {
        let (starts, parent) = (Starts::default(), Ctx::new().with_timeout(ms(1)));
        let deadline = parent.deadline().unwrap();
        compute_past(deadline);
        let work = starts.too_much_work(kind);
        let outcome = kind.run_many(builder().limit(4).parent(parent), work).await;
        starts.assert_none_after(deadline, 0);
        assert_timed_out(outcome);
    });
}

#[test]
fn no_queued_task_starts_after_the_end_of_wait_timeout() {
    on_each_runtime(|flavour| async move {
        let starts = Starts::default();
        let group = spawn_all(builder().limit(4), starts.too_much_work(Kind::Task));
        let (outcome, deadline) = with_its_deadline(group.wait_timeout(TIMEOUT)).await;
        starts.assert_none_after(deadline, flavour.threads());
        assert_timed_out(outcome);
    });
}

#[test]
fn no_queued_task_starts_after_the_end_of_wait_with_deadline() {
    on_each_runtime(|flavour| async move {
        let starts = Starts::default();
        let group = spawn_all(builder().limit(4), starts.too_much_work(Kind::Task));
        let wait = group.wait_with_deadline(Instant::now() + TIMEOUT);
        let (outcome, deadline) = with_its_deadline(wait).await;
        starts.assert_none_after(deadline, flavour.threads());
        assert_timed_out(outcome);
    });
}

#[test]
fn no_queued_closure_starts_after_the_deadline() {
    const LIMIT: usize = 2;
    on_each_runtime(|_| async {
        let starts = Starts::default();
        let group: Group = builder().limit(LIMIT).timeout(TIMEOUT).build();
        for _ in 0..1000 {
            let starts = starts.clone();
            group.spawn_blocking(move |_| {
                starts.start_and_compute(ms(1));
                Ok(())
            });
        }
        let deadline = group.ctx().deadline().unwrap();
        compute_past(deadline + TIMEOUT);
        let outcome = group.wait().await;
        starts.assert_none_after(deadline, LIMIT);
        assert_timed_out(outcome);
    });
}

#[test]
fn no_job_starts_after_the_end_of_a_pools_shutdown() {
    on_each_runtime(|flavour| async move {
        let starts = Starts::default();
        let pool = WorkerPool::new(4, 1000, |job: BoxedWork| job);
        for job in starts.too_much_work(Kind::PoolJob) {
            assert!(pool.try_submit(job).is_ok());
        }
        let (outcome, deadline) = with_its_deadline(pool.shutdown(TIMEOUT)).await;
        starts.assert_none_after(deadline, flavour.threads());
        assert_timed_out(outcome);
    });
}

#[test]
fn no_attempt_of_a_retry_starts_after_its_parents_deadline() {
    on_each_runtime(|_| async {
        let (starts, parent) = (Starts::default(), Ctx::new().with_timeout(TIMEOUT));
        let deadline = parent.deadline().unwrap();
        let retry = Retry::new().attempts(1000).backoff(ms(0), ms(0));
        let attempt = || async {
            starts.start_and_compute(ms(1));
            Done::<()>::Err("lost")
        };
        let outcome = retry.parent(parent).run(attempt).await;
        starts.assert_none_after(deadline, 1);
        assert_timed_out(outcome);
    });
}

#[test]
fn no_item_starts_in_place_after_a_failure_that_took_until_the_deadline_to_discard() {
    #[derive(Debug)]
    struct SlowToDrop(Instant);

    impl Drop for SlowToDrop {
        fn drop(&mut self) {
            compute_past(self.0);
        }
    }

    Flavour::CurrentThread.runtime().block_on(async {
        let (deadline, mut started) = (Instant::now() + TIMEOUT, 0);
        let settings = TaskGroup::builder().on_error(OnError::Log);
        let call = settings.deadline(deadline).in_place().for_each(0..3, |_| {
            started += 1;
            std::future::ready(Err(SlowToDrop(deadline)))
        });
        assert_eq!(call.await.unwrap_err().kind(), ErrorKind::TimedOut);
        assert!(started <= 1, "{started} items started");
    });
}
