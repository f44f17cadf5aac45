use std::future::ready;

use futures::{StreamExt, stream};

use futures::FutureExt;

use super::*;
use crate::WorkerPool;

#[test]
fn a_map_loses_no_item_and_no_wake_up() {
    model(2, || {
        let values = TaskGroup::builder()
            .limit(1)
            .map(0..3, |item| ready(Done::Ok(item)));
        assert_eq!(block_on(values).unwrap(), [0, 1, 2]);
    });
}

#[test]
fn two_workers_serve_a_stream_in_order() {
    model(1, || {
        let work = |item| ready(Done::Ok(item));
        let results = TaskGroup::builder()
            .limit(2)
            .map_stream(stream::iter(0..5), work);
        let values: Vec<_> = block_on(results.map(Result::unwrap).collect());
        assert_eq!(values, [0, 1, 2, 3, 4]);
    });
}

#[test]
fn a_failed_item_stops_a_map_with_its_own_error() {
    model(2, || {
        let work = |item| ready(if item == 1 { Err("boom") } else { Ok(()) });
        let error = block_on(TaskGroup::builder().limit(1).for_each(0.., work)).unwrap_err();
        assert_eq!(error.task().unwrap().id().index(), 1);
    });
}

#[test]
fn a_job_that_races_a_cancel_is_handed_back_or_gets_an_answer() {
    model(2, || {
        let parent = crate::Ctx::new();
        let pool = TaskGroup::builder()
            .parent(&parent)
            .pool(1, 1, |job| ready(Done::Ok(job)));
        thread(move || parent.cancel());
        match pool.try_submit(7).map(block_on) {
            Ok(Ok(value)) => assert_eq!(value, 7),
            Ok(Err(error)) => assert_eq!(error.kind(), ErrorKind::Cancelled),
            Err(refused) => assert_eq!(refused.into_job(), 7),
        }
    });
}

#[test]
fn a_job_that_races_a_shutdown_is_handed_back_or_done() {
    model(2, || {
        let pool = WorkerPool::new(1, 1, |job| ready(Done::Ok(job)));
        let same = pool.clone();
        let submitting = thread(move || same.try_submit(7));
        block_on(pool.shutdown(Duration::MAX)).unwrap();
        let job = submitting.join().unwrap();
        assert_eq!(
            job.map_or_else(
                |refused| refused.into_job(),
                |ticket| block_on(ticket).unwrap()
            ),
            7
        );
    });
}

#[test]
fn a_job_whose_caller_leaves_as_a_worker_takes_it_is_dropped_and_counted_once() {
    model(2, || {
        let (pool, alive) = (WorkerPool::new(1, 0, hold), Alive::default());
        assert!(pool.run(alive.guard()).now_or_never().is_none());
        block_on(pool.shutdown(Duration::MAX)).unwrap();
        assert_eq!((alive.count(), pool.counts().stopped), (0, 1));
    });
}
