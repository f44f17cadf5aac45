//! A random plan gives the same result, at the same time, spawned and in place.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::panic::resume_unwind;
use std::sync::{Arc, Mutex};

use futures::future::Either;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, stream};
use proptest::prelude::*;
use proptest::{option, sample};
use taskgroup::{BoxError, Ctx, Error, OnError, Scope};
use tokio::sync::mpsc;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, sleep_until};

use crate::support::*;

/// What a task does once its time has passed.
#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Succeed,
    Fail,
    Panic,
    /// Returns a `Cancelled` although nothing has cancelled it.
    FalseEcho,
    /// Cancels the call's parent, and passes that on.
    Echo,
}

/// Where a stream's items come from.
#[derive(Clone, Copy, Debug)]
enum Input {
    AlwaysReady,
    /// Another task has a new item to send every `gap` milliseconds.
    Channel {
        capacity: usize,
        gap: u64,
    },
}

impl Input {
    fn of(self, items: usize) -> BoxStream<'static, usize> {
        let Self::Channel { capacity, gap } = self else {
            return stream::iter(0..items).boxed();
        };
        let (sender, mut receiver) = mpsc::channel(capacity);
        tokio::spawn(async move {
            let start = Instant::now();
            for item in 0..items {
                if gap > 0 {
                    sleep_until(start + ms(gap * item as u64)).await;
                }
                _ = sender.send(item).await;
            }
        });
        stream::poll_fn(move |cx| receiver.poll_recv(cx)).boxed()
    }
}

/// Inputs that have an item whenever the call has room for one.
fn busy_inputs() -> impl Strategy<Value = Input> {
    let capacity = prop_oneof![1..4_usize, Just(256)];
    let full = capacity.prop_map(|capacity| Input::Channel { capacity, gap: 0 });
    prop_oneof![Just(Input::AlwaysReady), full]
}

#[derive(Clone, Debug)]
struct Plan {
    kind: Kind,
    input: Input,
    /// Each task's milliseconds and end.
    tasks: Vec<(u64, End)>,
    /// The task that panics if it is dropped unfinished.
    bomb: Option<usize>,
    /// Whether tasks wait inside `Ctx::current().run`, and so may hear of a timeout first.
    watches_ctx: bool,
    limit: Option<usize>,
    policy: OnError,
    timeout: Option<u64>,
    task_timeout: Option<u64>,
    parent_timeout: Option<u64>,
    cancel_at: Option<u64>,
    hedge_delay: u64,
}

fn plans() -> impl Strategy<Value = Plan> {
    let ends = [
        End::Succeed,
        End::Fail,
        End::Panic,
        End::FalseEcho,
        End::Echo,
    ];
    // Most tasks do the usual thing, so that calls get far before they are stopped.
    let task = (
        1..100_000_u64,
        option::weighted(0.15, sample::select(ends.to_vec())),
    );
    let tasks = prop_oneof![
        prop::collection::vec(task.clone(), 0..6),
        prop::collection::vec(task, 0..50)
    ];
    let time = || option::weighted(0.25, 1..300_000_u64);
    let policy = sample::select(vec![OnError::Cancel, OnError::Continue, OnError::Log]);
    let work = (tasks, option::weighted(0.2, 0..4_usize), any::<bool>());
    let limit = option::of(prop_oneof![1..4_usize, 1..30_usize]);
    let times = (
        time(),
        option::of(30_000..110_000_u64),
        time(),
        time(),
        1..20_000_u64,
    );
    let call = (sample::select(IN_PLACE_CALLS.to_vec()), busy_inputs());
    let all = (call, work, limit, policy, times);
    all.prop_map(
        |((kind, input), (tasks, bomb, watches_ctx), limit, policy, times)| {
            let (timeout, task_timeout, parent_timeout, cancel_at, hedge_delay) = times;
            let usual = if kind.is_race() {
                End::Fail
            } else {
                End::Succeed
            };
            let mut tasks = Vec::from_iter(
                tasks
                    .iter()
                    .map(|&(time, end)| (time, end.unwrap_or(usual))),
            );
            if kind.is_join() {
                tasks.extend((1..=4).map(|task| (task * 1001, usual)));
                tasks.truncate(4);
            }
            // Of the tasks that start together only the first may time out, or they would tie.
            for (time, _) in tasks.iter_mut().take(limit.unwrap_or(usize::MAX)).skip(1) {
                *time = (*time % task_timeout.unwrap_or(u64::MAX)).max(1);
            }
            Plan {
                kind,
                input,
                tasks,
                bomb,
                watches_ctx,
                limit,
                policy,
                timeout,
                task_timeout,
                parent_timeout,
                cancel_at,
                hedge_delay,
            }
        },
    )
}

#[derive(Debug, PartialEq)]
struct Run {
    /// The values, or each error's message and unfinished tasks.
    result: Result<Vec<usize>, Vec<(String, Vec<usize>)>>,
    millis: u128,
    /// Each task that started, and its millisecond.
    starts: BTreeSet<(usize, u64)>,
}

impl Plan {
    async fn task(self: Arc<Self>, index: usize, parent: Ctx) -> Result<usize, BoxError> {
        let (millis, end) = self.tasks[index];
        let mut wait = Box::pin(sleep(ms(millis)));
        match self.watches_ctx {
            true => Ctx::current().run(&mut wait).await?,
            false => wait.await,
        }
        let cancelled = match end {
            End::Succeed => return Ok(index),
            End::Fail => return Err("boom".into()),
            End::Panic => resume_unwind(Box::new("bang")),
            End::FalseEcho => Ctx::new(),
            End::Echo => parent,
        };
        cancelled.cancel();
        Err(cancelled.cancelled().await.into())
    }

    async fn run(self: Arc<Self>, in_place: bool) -> Run {
        let (start, starts) = (Instant::now(), Arc::new(Mutex::new(BTreeSet::new())));
        let parent =
            (self.parent_timeout).map_or_else(Ctx::new, |it| Ctx::new().with_timeout(ms(it)));
        if let Some(millis) = self.cancel_at {
            let parent = parent.clone();
            tokio::spawn(sleep(ms(millis)).map(move |()| parent.cancel_with("told to")));
        }
        let policy = if self.kind == Kind::ScopeTask && !in_place {
            OnError::Cancel
        } else {
            self.policy
        };
        let mut settings = builder().name("call").parent(&parent).on_error(policy);
        settings = (self.limit.iter()).fold(settings, |all, &it| all.limit(it));
        settings = (self.timeout.iter()).fold(settings, |all, &it| all.timeout(ms(it)));
        settings = (self.task_timeout.iter()).fold(settings, |all, &it| all.task_timeout(ms(it)));

        let (plan, noted) = (self.clone(), starts.clone());
        let task = move |index: usize| {
            let (plan, parent, noted) = (plan.clone(), parent.clone(), noted.clone());
            async move {
                noted
                    .lock()
                    .unwrap()
                    .insert((index, start.elapsed().as_millis() as u64));
                let is_bomb = plan.bomb == Some(index);
                let task = plan.task(index, parent);
                if !is_bomb {
                    return task.await;
                }
                let bomb = on_drop(|| resume_unwind(Box::new("dropped")));
                let result = std::panic::AssertUnwindSafe(task).catch_unwind().await;
                std::mem::forget(bomb);
                result.unwrap_or_else(|panic| resume_unwind(panic))
            }
        };
        let result = self.call(settings, in_place, task).await;
        let describe = |error: &Error| (error.to_string(), unfinished(error));
        Run {
            result: result.map_err(|error| all_of(&error).map(describe).collect()),
            millis: start.elapsed().as_millis(),
            starts: starts.lock().unwrap().clone(),
        }
    }

    async fn call<F>(
        &self,
        settings: taskgroup::Builder,
        in_place: bool,
        task: impl Fn(usize) -> F + Send + Sync + 'static,
    ) -> Result<Vec<usize>, Error>
    where
        F: Future<Output = Result<usize, BoxError>> + Send + 'static,
    {
        // Both calls get the location of the macro's use, so their messages are the same.
        macro_rules! either {
            ($method:ident $arguments:tt) => { either!($method $arguments, $method $arguments) };
            ($spawned:ident $its:tt, $method:ident $arguments:tt) => {
                match in_place {
                    true => Either::Left(settings.in_place().$method $arguments),
                    false => Either::Right(settings.$spawned $its),
                }
            };
        }
        let (mut items, count) = (0..self.tasks.len(), self.tasks.len());
        let unit = |task: F| task.map(|result| result.map(drop));
        match self.kind {
            Kind::InPlaceMapItem => either!(map(items, task)).await,
            Kind::InPlaceForEachItem => either!(for_each(items, move |it| unit(task(it))))
                .await
                .map(|()| vec![]),
            Kind::InPlaceStreamItem => {
                let work = move |item| unit(task(item));
                let call = either!(
                    for_each(items, work),
                    for_each_stream(self.input.of(count), work)
                );
                call.await.map(|()| vec![])
            }
            Kind::InPlaceJoinEntrant => {
                let values = either!(try_join((task(0), task(1), task(2), task(3)))).await?;
                Ok(<[_; 4]>::from(values).into())
            }
            Kind::InPlaceHedgeEntrant if count > 0 => {
                let attempt = || task(items.next().unwrap());
                Ok(vec![
                    either!(hedge(ms(self.hedge_delay), count, attempt)).await?,
                ])
            }
            Kind::InPlaceRaceEntrant | Kind::InPlaceHedgeEntrant => {
                Ok(vec![either!(race(items.map(task))).await?])
            }
            Kind::ScopeTask => {
                // A scope's twin is a group.
                macro_rules! spawn_each {
                    () => {
                        if in_place {
                            let body = |scope: Scope<'static>| {
                                items.for_each(|item| _ = scope.spawn(task(item)));
                                async { Ok(vec![]) }
                            };
                            settings.in_place().scope(body).await
                        } else {
                            let group = settings.build();
                            items.for_each(|item| _ = group.spawn(task(item)));
                            group.wait().await.map(|_| vec![])
                        }
                    };
                }
                spawn_each!()
            }
            other => unreachable!("{other:?} is not in place"),
        }
    }

    /// Whether two things were due in the same tick of `run`, where either order is right.
    fn has_a_tie(&self, run: &Run) -> bool {
        let stops = [self.timeout, self.parent_timeout, self.cancel_at];
        let mut times = Vec::from_iter(stops.into_iter().flatten());
        for &(index, start) in &run.starts {
            let millis = self.tasks[index].0;
            times.push(start + millis.min(self.task_timeout.unwrap_or(millis)));
            times.extend((self.task_timeout == Some(millis)).then_some(start + millis));
            times.extend(
                (self.kind == Kind::InPlaceHedgeEntrant).then_some(start + self.hedge_delay),
            );
        }
        BTreeSet::from_iter(&times).len() < times.len()
    }
}

/// A long input of short items, each of which yields a few times, sleeps, and may fail.
#[derive(Clone, Debug)]
struct Flow {
    input: Input,
    limit: Option<usize>,
    /// Each item's yields, milliseconds and result.
    items: Vec<(usize, u64, Done)>,
}

const FLOW_TIMEOUT: u64 = 45;

fn flows() -> impl Strategy<Value = Flow> {
    let slow = (1..4_usize, 1..30_u64).prop_map(|(capacity, gap)| Input::Channel { capacity, gap });
    let millis = prop_oneof![20 => Just(0), 1 => sample::select(vec![10, 40, 50])];
    let result = prop_oneof![50 => Just(Ok(())), 1 => Just(Err("boom"))];
    let items = prop::collection::vec((0..3_usize, millis, result), 0..600);
    let limit = option::of(prop_oneof![1..4_usize, 100..300_usize]);
    let all = (prop_oneof![2 => busy_inputs(), 1 => slow], limit, items);
    all.prop_map(|(input, limit, items)| Flow {
        input,
        limit,
        items,
    })
}

impl Flow {
    /// Gives the millisecond at which each item started, the failures by item, and the whole time.
    async fn run(self: Arc<Self>, in_place: bool) -> impl Debug + PartialEq {
        let settings = builder()
            .on_error(OnError::Continue)
            .task_timeout(ms(FLOW_TIMEOUT));
        let settings = (self.limit.iter()).fold(settings, |all, &it| all.limit(it));
        let (input, start) = (self.input.of(self.items.len()), Instant::now());
        let starts = Arc::new(Mutex::new(BTreeSet::new()));
        let noted = starts.clone();
        let work = move |index: usize| {
            let ((yields, millis, result), noted) = (self.items[index], noted.clone());
            async move {
                noted
                    .lock()
                    .unwrap()
                    .insert((index, start.elapsed().as_millis()));
                for _ in 0..yields {
                    yield_now().await;
                }
                match millis {
                    0 => result,
                    _ => after(millis, result).await,
                }
            }
        };
        let results = match in_place {
            true => vec![settings.in_place().for_each_stream(input, work).await],
            false => settings.map_stream_unordered(input, work).collect().await,
        };
        let errors = results
            .iter()
            .filter_map(|it| it.as_ref().err())
            .flat_map(all_of);
        let by_item = |error: &Failure| (error.task().map(|it| it.id().index()), error.kind());
        let mut failures = Vec::from_iter(errors.map(by_item));
        failures.sort_by_key(|&(item, _)| item);
        let starts = starts.lock().unwrap().clone();
        (starts, failures, start.elapsed())
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_plan_runs_the_same_spawned_and_in_place(plan in plans()) {
        let plan = Arc::new(plan);
        let [spawned, in_place] = [false, true].map(|it| run_paused(plan.clone().run(it)));
        prop_assume!(!plan.has_a_tie(&spawned));
        prop_assert_eq!(spawned, in_place);
    }

    #[test]
    fn a_long_input_of_short_items_runs_the_same_spawned_and_in_place(flow in flows()) {
        let flow = Arc::new(flow);
        let [spawned, in_place] = [false, true].map(|it| run_paused(flow.clone().run(it)));
        prop_assert_eq!(spawned, in_place);
    }
}
