//! A map of handles, in the cases that users of tokio-util's `JoinMap` rely on.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use taskgroup::{OnError, TaskGroup, TaskHandle};
use tokio::time::{Instant, sleep};

use crate::support::*;

struct Jobs {
    group: Group,
    handles: BTreeMap<u64, TaskHandle<u64>>,
}

impl Jobs {
    fn new() -> Self {
        let (group, handles) = (builder().on_error(OnError::Log).build(), BTreeMap::new());
        Self { group, handles }
    }

    async fn replace(&mut self, key: u64, job: impl Future<Output = Done<u64>> + Send + 'static) {
        if let Some(old) = self.handles.remove(&key) {
            old.cancel();
            _ = old.await;
        }
        self.handles
            .insert(key, self.group.with_handle().spawn(job));
    }

    /// Each key with its value, in the order that the jobs end.
    async fn results(&mut self) -> Vec<(u64, Option<u64>)> {
        let handles = std::mem::take(&mut self.handles).into_iter();
        let keyed = handles.map(|(key, handle)| handle.map(move |value| (key, value.ok())));
        FuturesUnordered::from_iter(keyed).collect().await
    }

    fn finished(&self) -> Vec<u64> {
        let finished = self.handles.iter().filter(|(_, it)| it.is_finished());
        Vec::from_iter(finished.map(|(key, _)| *key))
    }
}

#[test]
fn a_graceful_job_that_is_replaced_three_times_runs_one_generation_at_a_time() {
    on_both_flavours(async || {
        let (group, events): (TaskGroup, _) = (TaskGroup::new(), Arc::new(Mutex::new(Vec::new())));
        let mut current: Option<TaskHandle> = None;
        for generation in 0..4 {
            if let Some(old) = current.take() {
                old.cancel();
                old.await.unwrap();
            }
            let events = events.clone();
            current = Some(group.with_handle().spawn_graceful(HOUR, async move |ctx| {
                events.lock().unwrap().push(generation);
                let port = on_drop(move || events.lock().unwrap().push(generation));
                let _listener = slow_to_stop(5, port);
                ctx.cancelled().await;
                sleep(ms(5)).await;
                Ok(())
            }));
            sleep(ms(1)).await;
        }
        assert_eq!(group.uncollected(), 1);
        current.as_ref().unwrap().cancel();
        group.wait().await.unwrap();
        assert_eq!(*events.lock().unwrap(), [0, 0, 1, 1, 2, 2, 3, 3]);
    });
}

#[tokio::test(start_paused = true)]
async fn a_replaced_job_gives_no_stale_result_whether_or_not_it_had_started_or_ended() {
    for head_start in [None, Some(5), Some(15)] {
        let mut jobs = Jobs::new();
        jobs.replace(1, after(10, Ok(1))).await;
        if let Some(millis) = head_start {
            sleep(ms(millis)).await;
        }
        jobs.replace(1, after(10, Ok(2))).await;
        assert_eq!((jobs.finished(), jobs.group.len()), (vec![], 1));
        assert_eq!(jobs.results().await, [(1, Some(2))]);
    }
}

#[tokio::test(start_paused = true)]
async fn results_come_with_their_keys_as_the_jobs_end_and_a_failure_spares_the_others() {
    let (mut jobs, start) = (Jobs::new(), Instant::now());
    jobs.replace(1, after(40, Ok(10))).await;
    jobs.replace(2, after(30, Err("lost"))).await;
    jobs.replace(3, sleep(ms(20)).map(|()| panic!("bang")))
        .await;
    jobs.replace(4, after(10, Ok(40))).await;
    let expected = [(4, Some(40)), (3, None), (2, None), (1, Some(10))];
    assert_eq!(
        (jobs.results().await, start.elapsed()),
        (expected.into(), ms(40))
    );
}

#[tokio::test(start_paused = true)]
async fn jobs_are_cancelled_by_key_or_all_at_once_and_the_group_takes_more() {
    let mut jobs = Jobs::new();
    for step in [2, 1, 3] {
        for key in 0..12 {
            jobs.replace(key, after(10, Ok(key))).await;
        }
        let is_chosen = |key: u64| key % step == 0;
        let chosen = jobs.handles.iter().filter(|(key, _)| is_chosen(**key));
        chosen.for_each(|(_, handle)| handle.cancel());
        sleep(ms(1)).await;
        assert_eq!(
            jobs.finished(),
            Vec::from_iter((0..12).filter(|&key| is_chosen(key)))
        );
        let expected = (0..12).map(|key| (key, (!is_chosen(key)).then_some(key)));
        assert_eq!(
            BTreeMap::from_iter(jobs.results().await),
            expected.collect()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_the_map_with_its_group_stops_every_job() {
    let (mut jobs, alive) = (Jobs::new(), Alive::default());
    for key in 0..16 {
        jobs.replace(key, hold(alive.guard())).await;
    }
    drop(jobs);
    sleep(ms(1)).await;
    assert_eq!(alive.count(), 0);
}

#[test]
fn a_spawn_outside_a_runtime_or_a_local_set_panics_and_leaves_no_task() {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    let runtime = paused_runtime();
    for kind in TASKS_WITH_HANDLES {
        let (group, alive): (TaskGroup, _) = (TaskGroup::new(), Alive::default());
        let _entered = (kind == Kind::LocalTaskWithHandle).then(|| runtime.enter());
        let spawn = || kind.spawn(group.with_handle(), forever(alive.guard()));
        assert!(catch_unwind(AssertUnwindSafe(spawn)).is_err());
        assert_eq!((group.len(), alive.count()), (0, 0));
    }
}
