//! A group whose tasks have handles.

use futures::future::join_all;
use std::sync::Arc;
use taskgroup::{Error, TaskGroup, TaskHandle};

use super::ledger::Ledger;
use super::life::{Life, cancelling};
use super::plan::Kind;
use super::totals::bump;
use super::{Clock, pause};

pub(super) async fn run(ledger: Arc<Ledger>, group: TaskGroup<()>) -> Option<Error> {
    let (ctx, mut values) = (group.ctx().clone(), Vec::new());
    for (index, task) in ledger.plan.tasks.iter().enumerate() {
        let (life, ctx) = (Life::new(&ledger, index), Some(ctx.clone()));
        let slot = group.named("task").with_handle();
        let handle = match (task.kind, ledger.clock) {
            (Kind::Graceful(grace), _) => slot.spawn_graceful(grace, |ctx| life.live(Some(ctx))),
            (Kind::Local, Clock::Paused) => slot.spawn_local(life.live(ctx)),
            _ => slot.spawn(life.live(ctx)),
        };
        values.push(value_of(&ledger, index, handle));
    }
    // The result is checked as soon as there is one, in case this future is dropped.
    let wait = async {
        let result = group.wait().await;
        ledger.check_result(result.map(|_| None), ctx.cause())
    };
    futures::join!(wait, join_all(values)).0
}

async fn value_of(ledger: &Ledger, index: usize, mut handle: TaskHandle<usize>) {
    let cancel_after = ledger.plan.tasks[index].cancel_after;
    let value = tokio::select! {
        biased;
        value = &mut handle => value,
        () = pause(cancel_after.unwrap_or_default()), if cancel_after.is_some() => {
            ledger.task(index).is_cancelled_alone = true;
            cancelling(|| handle.cancel());
            handle.await
        }
    };
    bump(&ledger.totals.handles_resolved);
    let has_ended = ledger.task(index).alive_with_descendants == 0;
    check!(ledger, "a handle waits for all below its task", has_ended);

    let ends = ledger.ends.lock().unwrap();
    let agrees = match ends.iter().find(|end| end.index == index) {
        Some(end) => end.may_be_void || value.ok() == end.succeeded.then_some(index),
        None => value.is_err(),
    };
    check!(ledger, "a handle gives its task's value", agrees);
}
