//! Random trees of groups and in-place maps, and the promises that must hold after each of their waits.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use proptest::prelude::*;
use proptest::{collection, option};
use taskgroup::{CancellationToken, Ctx, Error, ErrorKind, InPlace, OnError, TaskGroup};
use tokio::time::{Instant, sleep};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::support::all_of;

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    policy: OnError,
    limit: Option<usize>,
    inherits: bool,
    timeout: Option<Duration>,
    task_timeout: Option<Duration>,
    cancel_after: Option<Duration>,
    tasks: Vec<Task>,
    finish: Finish,
}

#[derive(Clone, Copy, Debug)]
enum Finish {
    Wait,
    WaitTimeout(Duration),
    WaitAll,
    JoinNext,
    DropAfter(Duration),
    /// The tasks are the items of an in-place map, which may be dropped after a time.
    InPlace(Option<Duration>),
}

#[derive(Clone, Debug)]
struct Task {
    reserves: bool,
    grace: Option<Duration>,
    delay: Duration,
    end: End,
}

#[derive(Clone, Debug)]
enum End {
    Succeed,
    Fail,
    Panic,
    Nest(Arc<Plan>),
}

/// Few and small, so that events often fall in the same tick.
fn span(max_millis: u64) -> impl Strategy<Value = Duration> + Clone {
    prop_oneof![Just(0), 0..=max_millis].prop_map(Duration::from_millis)
}

pub(crate) fn plans(depth: u32, max_millis: u64) -> BoxedStrategy<Arc<Plan>> {
    // Wide groups take paths of their own, and are kept to the leaves to bound a tree's size.
    let widest = if depth == 0 { 16 } else { 8 };
    let sometimes = || option::weighted(0.15, span(3 * max_millis));
    let leaf = prop_oneof![14 => Just(End::Succeed), 2 => Just(End::Fail), 1 => Just(End::Panic)];
    let end = match depth {
        0 => leaf.boxed(),
        _ => prop_oneof![3 => leaf, 1 => plans(depth - 1, max_millis).prop_map(End::Nest)].boxed(),
    };
    let grace = option::weighted(0.25, span(max_millis));
    let task = (prop::bool::weighted(0.2), grace, span(max_millis), end).prop_map(
        |(reserves, grace, delay, end)| Task {
            reserves,
            grace,
            delay,
            end,
        },
    );
    let finish = prop_oneof![
        Just(Finish::Wait),
        span(3 * max_millis).prop_map(Finish::WaitTimeout),
        Just(Finish::WaitAll),
        Just(Finish::JoinNext),
        span(max_millis).prop_map(Finish::DropAfter),
        option::of(span(3 * max_millis)).prop_map(Finish::InPlace),
    ];
    let policy = prop::sample::select(&[OnError::Cancel, OnError::Continue, OnError::Log][..]);
    let settings = (policy, option::of(1..4_usize), any::<bool>());
    let times = (sometimes(), sometimes(), sometimes());
    (settings, times, collection::vec(task, 0..=widest), finish)
        .prop_map(
            |(
                (mut policy, limit, inherits),
                (timeout, task_timeout, cancel_after),
                mut tasks,
                finish,
            )| {
                if let Finish::InPlace(_) = finish {
                    // A map has no graceful items, and leaves no failure out.
                    tasks.iter_mut().for_each(|task| task.grace = None);
                    if policy == OnError::Log {
                        policy = OnError::Continue;
                    }
                }
                Arc::new(Plan {
                    policy,
                    limit,
                    inherits,
                    timeout,
                    task_timeout,
                    cancel_after,
                    tasks,
                    finish,
                })
            },
        )
        .boxed()
}

/// The counts of a whole run.
#[derive(Debug, Default)]
pub(crate) struct Totals {
    pub(crate) spawned: AtomicUsize,
    pub(crate) started: AtomicUsize,
    errors: AtomicUsize,
    panics: AtomicUsize,
    failures_returned: AtomicUsize,
    failures_logged: AtomicUsize,
    timeouts_returned: AtomicUsize,
    cancellations_returned: AtomicUsize,
    /// Waits that gave up on tasks. Only a stall on the real clock can cause one.
    pub(crate) gave_up: AtomicUsize,
    /// Checks that failed inside a task, where the panic would pass for an injected one.
    violations: Mutex<Vec<String>>,
}

impl Totals {
    /// Counts the errors and panics that no caller saw.
    pub(crate) fn subscriber(self: &Arc<Self>) -> impl tracing::Subscriber + use<> {
        let only_errors = tracing::level_filters::LevelFilter::ERROR;
        tracing_subscriber::registry()
            .with(Unseen(self.clone()))
            .with(only_errors)
    }

    /// Call once every task has ended.
    pub(crate) fn assert_all_is_well(&self) {
        assert_eq!(self.violations.lock().unwrap().first(), None);
        let injected = self.errors.load(SeqCst) + self.panics.load(SeqCst);
        let seen = self.failures_returned.load(SeqCst) + self.failures_logged.load(SeqCst);
        assert_eq!(injected, seen, "a failure was lost or told twice: {self:?}");
    }

    fn receive(&self, error: &Error<usize>) {
        for error in all_of(error) {
            bump(match error.kind() {
                ErrorKind::TimedOut => &self.timeouts_returned,
                ErrorKind::Cancelled => &self.cancellations_returned,
                _ => &self.failures_returned,
            });
        }
    }
}

struct Unseen(Arc<Totals>);

impl<S: tracing::Subscriber> Layer<S> for Unseen {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        event.record(
            &mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
                if field.name() == "kind" && matches!(&*format!("{value:?}"), "Failed" | "Panicked")
                {
                    bump(&self.0.failures_logged);
                }
            },
        );
    }
}

fn bump(counter: &AtomicUsize) -> usize {
    counter.fetch_add(1, SeqCst) + 1
}

/// What one group's tasks say of themselves.
struct Ledger {
    plan: Arc<Plan>,
    parent: Option<Arc<Ledger>>,
    totals: Arc<Totals>,
    /// The clock is paused and there is one thread, so the order of events is certain.
    is_exact: bool,
    /// The group's tasks and their descendants.
    alive: AtomicUsize,
    running: AtomicUsize,
    token: CancellationToken,
    /// The tasks that came to their own end, in order.
    ends: Mutex<Vec<Ended>>,
}

#[derive(Clone, Copy)]
struct Ended {
    index: usize,
    succeeded: bool,
    at: Instant,
    /// A graceful task's own result is void after its timeout.
    may_be_void: bool,
}

macro_rules! check {
    ($ledger:expr, $promise:literal, $holds:expr) => {
        if !$holds {
            let violation = format!("broken: {}, in {:?}", $promise, $ledger.plan);
            $ledger.totals.violations.lock().unwrap().push(violation);
        }
    };
}

/// Lives as long as a task's future.
struct Life {
    ledger: Arc<Ledger>,
    has_started: bool,
}

impl Life {
    fn new(ledger: &Arc<Ledger>) -> Self {
        ledger.lineage().for_each(|ledger| _ = bump(&ledger.alive));
        bump(&ledger.totals.spawned);
        Self {
            ledger: ledger.clone(),
            has_started: false,
        }
    }

    async fn live(mut self, index: usize, ctx: Ctx) -> Result<usize, usize> {
        self.has_started = true;
        let (ledger, totals) = (&self.ledger, &self.ledger.totals);
        bump(&totals.started);
        let running = bump(&ledger.running);
        check!(
            ledger,
            "the limit holds",
            ledger.plan.limit.is_none_or(|limit| running <= limit)
        );

        let task = &ledger.plan.tasks[index];
        let start = Instant::now();
        pause(task.delay).await;
        let was_due_to_stop = ledger.is_exact && task.grace.is_none() && ctx.is_cancelled();
        check!(
            ledger,
            "a plain task stops at its next await",
            !was_due_to_stop
        );
        if let End::Nest(plan) = &task.end {
            run_under(
                plan.clone(),
                Some((ledger.clone(), ctx)),
                totals.clone(),
                ledger.is_exact,
            )
            .await;
        }
        let is_late = |timeout| !ledger.is_exact || start.elapsed() >= timeout;
        ledger.ends.lock().unwrap().push(Ended {
            index,
            succeeded: !matches!(task.end, End::Fail | End::Panic),
            at: Instant::now(),
            may_be_void: task.grace.is_some() && ledger.plan.task_timeout.is_some_and(is_late),
        });
        match task.end {
            End::Fail => _ = bump(&totals.errors),
            End::Panic => {
                bump(&totals.panics);
                // Without the panic hook, which would print.
                std::panic::resume_unwind(Box::new("injected"));
            }
            _ => return Ok(index),
        }
        Err(index)
    }
}

impl Drop for Life {
    fn drop(&mut self) {
        self.ledger
            .running
            .fetch_sub(self.has_started.into(), SeqCst);
        self.ledger
            .lineage()
            .for_each(|ledger| _ = ledger.alive.fetch_sub(1, SeqCst));
    }
}

async fn pause(duration: Duration) {
    match duration {
        Duration::ZERO => tokio::task::yield_now().await,
        _ => sleep(duration).await,
    }
}

pub(crate) async fn run(plan: Arc<Plan>, totals: Arc<Totals>, is_exact: bool) {
    run_under(plan, None, totals, is_exact).await;
}

enum Work {
    Group(TaskGroup<usize, usize>),
    Map(InPlace, Option<Duration>),
}

fn run_under(
    plan: Arc<Plan>,
    parent: Option<(Arc<Ledger>, Ctx)>,
    totals: Arc<Totals>,
    is_exact: bool,
) -> BoxFuture<'static, ()> {
    let mut builder = TaskGroup::builder().on_error(plan.policy);
    if let Some(limit) = plan.limit {
        builder = builder.limit(limit);
    }
    if let Some((_, ctx)) = parent.as_ref().filter(|_| plan.inherits) {
        builder = builder.parent(ctx);
    }
    if let Some(timeout) = plan.task_timeout {
        builder = builder.task_timeout(timeout);
    }
    let timeout = plan.timeout.unwrap_or(Duration::MAX);
    let (ctx, work) = if let Finish::InPlace(drop_after) = plan.finish {
        // A map does not show its context, so this one stands in for it.
        let inherited = parent.as_ref().filter(|_| plan.inherits);
        let ctx = inherited
            .map_or_else(Ctx::new, |(_, ctx)| ctx.clone())
            .with_timeout(timeout);
        (
            ctx.clone(),
            Work::Map(builder.parent(ctx).in_place(), drop_after),
        )
    } else {
        let group = builder.timeout(timeout).build();
        (group.ctx().clone(), Work::Group(group))
    };
    let ledger = Arc::new(Ledger {
        plan: plan.clone(),
        parent: parent.map(|(ledger, _)| ledger),
        totals,
        is_exact,
        alive: AtomicUsize::new(0),
        running: AtomicUsize::new(0),
        token: ctx.token().clone(),
        ends: Mutex::default(),
    });
    let same = ctx.clone();
    let drive = async move {
        match work {
            Work::Group(group) => ledger.drive(group).await,
            Work::Map(call, drop_after) => ledger.drive_in_place(call, &same, drop_after).await,
        }
    };
    let cancel = async move {
        if let Some(delay) = plan.cancel_after {
            pause(delay).await;
            ctx.cancel();
        }
        std::future::pending::<()>().await;
    };
    Box::pin(async move {
        tokio::select! {
            biased;
            () = cancel => {}
            () = drive => {}
        }
    })
}

impl Ledger {
    fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |ledger| ledger.parent.as_deref())
    }

    async fn drive(self: &Arc<Self>, mut group: TaskGroup<usize, usize>) {
        let ctx = group.ctx().clone();
        for (index, task) in self.plan.tasks.iter().enumerate() {
            let slot = if task.reserves {
                group.reserve().await.ok()
            } else {
                None
            };
            let (slot, life) = (slot.unwrap_or_else(|| group.named("task")), Life::new(self));
            match task.grace {
                Some(grace) => slot.spawn_graceful(grace, move |ctx| life.live(index, ctx)),
                None => slot.spawn(life.live(index, ctx.clone())),
            };
        }
        match self.plan.finish {
            Finish::Wait => self.check_wait(&ctx, None, group.wait().await),
            Finish::WaitTimeout(timeout) => {
                let deadline = Instant::now() + timeout;
                self.check_wait(&ctx, Some(deadline), group.wait_timeout(timeout).await);
            }
            Finish::WaitAll => {
                let results = group.wait_all().await;
                results
                    .iter()
                    .filter_map(|result| result.as_ref().err())
                    .for_each(|error| self.totals.receive(error));
                let indices = results.iter().filter_map(index_of);
                check!(self, "wait_all goes by spawn order", indices.is_sorted());
                self.check_each(&results);
            }
            Finish::JoinNext => {
                let mut results = Vec::new();
                while let Some(result) = group.next().await {
                    results.push(result.inspect_err(|error| self.totals.receive(error)));
                }
                self.check_each(&results);
            }
            Finish::InPlace(_) => unreachable!("a map has no group"),
            Finish::DropAfter(delay) => {
                let wait = group
                    .wait()
                    .map(|result| self.check_wait(&ctx, None, result));
                tokio::select! {
                    biased;
                    () = pause(delay) => {}
                    () = wait => {}
                }
            }
        }
    }

    async fn drive_in_place(
        self: &Arc<Self>,
        call: InPlace,
        ctx: &Ctx,
        drop_after: Option<Duration>,
    ) {
        let work = |index| Life::new(self).live(index, ctx.clone());
        let map = call.map(0..self.plan.tasks.len(), work).map(|result| {
            ctx.cancel();
            self.check_wait(ctx, None, result);
        });
        tokio::select! {
            biased;
            () = pause(drop_after.unwrap_or_default()), if drop_after.is_some() => {}
            () = map => {}
        }
        check!(self, "no item is running", self.running.load(SeqCst) == 0);
    }

    /// Whether the wait saw every task to its end, which is then checked.
    fn check_ended<'a>(&self, mut errors: impl Iterator<Item = &'a Error<usize>>) -> bool {
        if errors.any(|error| !error.still_running().is_empty()) {
            bump(&self.totals.gave_up);
            return false;
        }
        // Groups that an in-place map's items drop are adopted by the enclosing group.
        if !matches!(self.plan.finish, Finish::InPlace(_)) {
            check!(self, "no descendant is alive", self.alive.load(SeqCst) == 0);
        }
        true
    }

    /// Whether the task can have failed by a timeout, which it would not know of.
    fn can_time_out(&self, index: usize) -> bool {
        self.plan.task_timeout.is_some() || self.plan.tasks[index].grace.is_some()
    }

    /// Every task is among `present`, unless its failure was logged.
    fn check_none_is_missing(&self, present: &[usize]) {
        let ends = self.ends.lock().unwrap();
        for index in 0..self.plan.tasks.len() {
            let may_have_failed = match ends.iter().find(|end| end.index == index) {
                Some(end) => !end.succeeded || end.may_be_void,
                None => self.can_time_out(index),
            };
            let excused = self.plan.policy == OnError::Log && may_have_failed;
            let times = present.iter().filter(|&&each| each == index).count();
            check!(
                self,
                "no work is missing",
                times == 1 || (times == 0 && excused)
            );
        }
    }

    fn check_each(&self, results: &[Result<usize, Error<usize>>]) {
        if !self.check_ended(results.iter().filter_map(|result| result.as_ref().err())) {
            return;
        }
        self.check_none_is_missing(&Vec::from_iter(results.iter().filter_map(index_of)));
        for end in self.ends.lock().unwrap().iter() {
            let has_value = results.iter().flatten().any(|&value| value == end.index);
            check!(
                self,
                "no value is dropped",
                has_value == end.succeeded || end.may_be_void
            );
        }
    }

    fn check_wait(
        &self,
        ctx: &Ctx,
        deadline: Option<Instant>,
        result: Result<Vec<usize>, Error<usize>>,
    ) {
        let result = result.inspect_err(|error| self.totals.receive(error));
        if !self.check_ended(result.as_ref().err().into_iter()) {
            return;
        }
        check!(self, "the token ends cancelled", self.token.is_cancelled());
        let reported = Vec::from_iter(result.as_ref().err().into_iter().flat_map(all_of));
        let is_own =
            |error: &&&Error<_>| matches!(error.kind(), ErrorKind::Failed | ErrorKind::Panicked);
        let own = reported
            .iter()
            .filter(is_own)
            .map(|error| error.task().unwrap().id().index());
        let mut failures = self.ends.lock().unwrap().clone();
        let stands = |&index: &usize| {
            failures
                .iter()
                .any(|end| end.index == index && !end.may_be_void)
        };
        let mut own = Vec::from_iter(own.filter(stands));

        let deadline = deadline
            .into_iter()
            .chain(ctx.deadline())
            .min()
            .filter(|_| self.is_exact);
        let is_late = |end: &Ended| deadline.is_some_and(|deadline| end.at > deadline);
        let missed_at = reported.iter().position(|error| error.task().is_none());
        check!(
            self,
            "a late end is a missed deadline",
            !failures.iter().any(is_late) || missed_at.is_some()
        );

        failures
            .retain(|end| !end.succeeded && !end.may_be_void && self.plan.policy != OnError::Log);
        let mut expected = Vec::from_iter(failures.iter().map(|end| end.index));
        if !self.is_exact {
            own.sort();
            expected.sort();
        }
        check!(self, "every failure is returned, in order", own == expected);

        let error = match &result {
            Ok(values) => {
                check!(self, "values go by spawn order", values.is_sorted());
                return self.check_none_is_missing(values);
            }
            Err(error) => error,
        };
        let is_cancelled = error.kind() == ErrorKind::Cancelled;
        check!(
            self,
            "Cancelled hides nothing",
            !is_cancelled || error.others().is_empty()
        );
        // The cause may be an ancestor's task, which is no part of this result.
        let cause = ctx.cause().unwrap();
        if let (Some(culprit), false) = (cause.failed_task(), self.plan.inherits) {
            let first = reported.iter().find_map(|error| error.task());
            check!(
                self,
                "the cause is the first failure",
                first == Some(culprit)
            );
        }
        // An ancestor's wait can expire the group without showing in its deadline.
        let Some((deadline, missed_at)) = deadline.zip(missed_at).filter(|_| !self.plan.inherits)
        else {
            return;
        };
        for end in failures.iter().filter(|end| end.at != deadline) {
            let is_before = reported[..missed_at]
                .iter()
                .any(|error| error.task().unwrap().id().index() == end.index);
            check!(
                self,
                "the deadline is ranked by its time",
                is_before == (end.at < deadline)
            );
        }
    }
}

fn index_of(result: &Result<usize, Error<usize>>) -> Option<usize> {
    match result {
        Ok(index) => Some(*index),
        Err(error) => Some(error.task()?.id().index()),
    }
}
