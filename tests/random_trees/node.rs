//! Running one group or fan-out as its plan says.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::{BoxFuture, join, join_all, join3};
use futures::{StreamExt, poll, stream};
use taskgroup::{Builder, Ctx, Error, Spawner, TaskGroup};
use tokio::time::{Instant, sleep};

use super::ledger::Ledger;
use super::life::{Life, cancelling};
use super::plan::{Finish, Kind, Parent, Plan, Shape};
use super::totals::{Totals, bump};
use super::{Clock, handles, pause, snapshots};
use crate::support::{ms, on_drop};

/// Gives the node's error, if it has a single one. `outer` is the enclosing node and its task, with
/// the context that this task was given.
pub(super) fn run(
    plan: Arc<Plan>,
    outer: Option<((Arc<Ledger>, usize), Ctx)>,
    totals: Arc<Totals>,
    clock: Clock,
) -> BoxFuture<'static, Option<Error>> {
    let (outer, given) = outer.unzip();
    let parent = match plan.parent {
        Parent::None => None,
        Parent::Given => given,
        Parent::Current => Some(Ctx::current()),
    };
    let own_deadline = plan.timeout.map(|timeout| Instant::now() + timeout);
    let inherited = parent.as_ref().and_then(Ctx::deadline);
    let deadline = own_deadline.into_iter().chain(inherited).min();
    let ledger = Ledger::new(plan.clone(), outer, totals, clock, deadline);

    let settings = TaskGroup::builder()
        .name(ledger.name.clone())
        .on_error(plan.policy);
    let settings = plan.limit.into_iter().fold(settings, Builder::limit);
    let settings = (plan.task_timeout.into_iter()).fold(settings, Builder::task_timeout);
    let settings = own_deadline.into_iter().fold(settings, Builder::deadline);
    if !plan.is_group() {
        let ctx = parent.map(|parent| parent.child()).unwrap_or_default();
        let fan_out = run_fan_out(ledger.clone(), settings.parent(&ctx));
        return Box::pin(drive(ledger, cancel_when_due(plan, ctx), fan_out));
    }
    let settings = parent.into_iter().fold(settings, Builder::parent);
    let Shape::Group(finish) = plan.shape else {
        let group = settings.build();
        let beside = join(
            cancel_when_due(plan, group.ctx().clone()),
            snapshots::take_when_due(ledger.clone(), group.spawner()),
        );
        return Box::pin(drive(ledger.clone(), beside, handles::run(ledger, group)));
    };
    let group = settings.build();
    let beside = join3(
        cancel_when_due(plan, group.ctx().clone()),
        cancel_tasks_when_due(ledger.clone(), group.spawner()),
        snapshots::take_when_due(ledger.clone(), group.spawner()),
    );
    Box::pin(drive(
        ledger.clone(),
        beside,
        run_group(ledger, group, finish),
    ))
}

/// Runs `node` and what goes on `beside` it, until it ends or is due to be dropped.
async fn drive(
    ledger: Arc<Ledger>,
    beside: impl Future,
    node: impl Future<Output = Option<Error>>,
) -> Option<Error> {
    let drop_after = ledger.plan.drop_after;
    let error = tokio::select! {
        biased;
        _ = beside => unreachable!("`cancel_when_due` never ends"),
        () = pause(drop_after.unwrap_or_default()), if drop_after.is_some() => None,
        error = node => error,
    };
    if ledger.plan.is_in_place() {
        let any_is_alive = (0..ledger.plan.tasks.len()).any(|index| ledger.task(index).is_alive);
        check!(ledger, "work in place ends with its future", !any_is_alive);
    }
    error
}

async fn cancel_when_due(plan: Arc<Plan>, ctx: Ctx) {
    if let Some(delay) = plan.cancel_after {
        pause(delay).await;
        cancelling(|| ctx.cancel());
    }
    // Dropping the last clone of `ctx` would be a cancellation too.
    pending().await
}

async fn cancel_tasks_when_due(ledger: Arc<Ledger>, group: Spawner<usize>) {
    let cancel = async |index, delay| {
        pause(delay).await;
        ledger.cancel_task(&group, index);
    };
    let mut cancels = Vec::new();
    for (index, task) in ledger.plan.tasks.iter().enumerate() {
        cancels.extend(task.cancel_after.map(|delay| cancel(index, delay)));
    }
    join_all(cancels).await;
}

async fn spawn_all(ledger: &Arc<Ledger>, group: &Spawner<usize>) {
    for (index, task) in ledger.plan.tasks.iter().enumerate() {
        let slot = match task.reserves {
            true => group.reserve().await.ok(),
            false => None,
        };
        let slot = slot.unwrap_or_else(|| group.named("task"));
        let (mut life, ctx) = (Life::new(ledger, index), Some(group.ctx().clone()));
        life.calls_back = task.calls_back.then(|| group.clone());
        let id = match (task.kind, ledger.clock) {
            (Kind::Graceful(grace), _) => slot.spawn_graceful(grace, |ctx| life.live(Some(ctx))),
            (Kind::Local, Clock::Paused) => slot.spawn_local(life.live(ctx)),
            _ => slot.spawn(life.live(ctx)),
        };
        ledger.task(index).id = id;
    }
    ledger.has_spawned_all.store(true, SeqCst);
}

async fn run_group(
    ledger: Arc<Ledger>,
    mut group: TaskGroup<usize>,
    finish: Finish,
) -> Option<Error> {
    let (ctx, token) = (group.ctx().clone(), group.token().clone());
    spawn_all(&ledger, &group.spawner()).await;
    let receive = |error: &Error| ledger.totals.receive(error);
    let mut each = Vec::new();
    let result = match finish {
        Finish::Wait => group.wait().await.map(Some),
        Finish::WaitTimeout(timeout) => {
            let wait = group.wait_timeout(timeout);
            timed_wait(&ledger, timeout, wait).await.map(Some)
        }
        Finish::Shutdown { after, timeout } => {
            pause(after).await;
            bump(&ledger.totals.shutdowns);
            let start = Instant::now();
            let result = timed_wait(&ledger, timeout, group.shutdown(timeout)).await;
            let is_in_time = ledger.clock == Clock::Real || start.elapsed() <= timeout;
            check!(ledger, "a shutdown keeps to its timeout", is_in_time);
            result.map(|()| None)
        }
        Finish::WaitAll => {
            each = group.wait_all().await;
            each.iter()
                .flat_map(|it| it.as_ref().err())
                .for_each(receive);
            ledger.check_each(&each, true);
            return None;
        }
        Finish::JoinNext => {
            while let Some(result) = group.next().await {
                each.push(result.inspect_err(receive));
            }
            ledger.check_each(&each, false);
            return None;
        }
        Finish::TryJoinNext => {
            while group.uncollected() > 0 {
                match group.try_join_next() {
                    Some(result) => each.push(result.inspect_err(receive)),
                    None => sleep(ms(1)).await,
                }
            }
            // What is left has no outcome: adopted tasks, and those that have timed out.
            for result in group.wait_all().await {
                let is_stuck = (result.as_ref()).is_err_and(|it| !it.still_running().is_empty());
                check!(ledger, "`uncollected` counts every outcome", is_stuck);
                each.push(result.inspect_err(receive));
            }
            ledger.check_each(&each, false);
            return None;
        }
    };
    check!(ledger, "the token ends cancelled", token.is_cancelled());
    ledger.check_result(result, ctx.cause())
}

/// The end of the wait is noted after its first poll, by when the crate has noted it too.
async fn timed_wait<F: Future>(ledger: &Ledger, timeout: Duration, wait: F) -> F::Output {
    let mut wait = pin!(wait);
    if let std::task::Poll::Ready(output) = poll!(&mut wait) {
        return output;
    }
    *ledger.wait_ends.lock().unwrap() = Some(Instant::now() + timeout);
    // A wait that is dropped takes its end with it.
    let withdrawal = on_drop(|| *ledger.wait_ends.lock().unwrap() = None);
    let output = wait.await;
    std::mem::forget(withdrawal);
    output
}

async fn run_fan_out(ledger: Arc<Ledger>, settings: Builder) -> Option<Error> {
    let (items, same) = (0..ledger.plan.tasks.len(), ledger.clone());
    let work = move |index| Life::new(&same, index).live(None);
    let in_place = || {
        bump(&ledger.totals.calls_in_place);
        settings.clone().in_place()
    };
    let result = match ledger.plan.shape {
        Shape::Group(_) | Shape::Handles => unreachable!("a group is no fan-out"),
        Shape::Map(ahead) => settings.read_ahead(ahead).map(items, work).await,
        Shape::MapStream(ahead) => {
            let results = (settings.read_ahead(ahead)).map_stream(stream::iter(items), work);
            let receive = |error: &Error| ledger.totals.receive(error);
            let results = results.map(|result| result.inspect_err(receive));
            ledger.check_stream(&results.collect::<Vec<_>>().await);
            return None;
        }
        Shape::MapInPlace => in_place().map(items, work).await,
        Shape::JoinInPlace => {
            let joined = in_place().try_join((work(0), work(1), work(2))).await;
            joined.map(|values| <[usize; 3]>::from(values).into())
        }
        Shape::Scope => {
            let scope = in_place().scope(|scope| async move {
                let handles = Vec::from_iter(items.map(|index| scope.spawn(work(index))));
                Ok(join_all(handles).await)
            });
            scope.await
        }
    };
    ledger.check_result(result.map(Some), None)
}
