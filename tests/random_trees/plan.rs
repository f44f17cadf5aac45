//! What a node of a tree is to do, and how to choose that at random.

use std::sync::Arc;
use std::time::Duration;

use proptest::bool::weighted;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::{collection, option};
use taskgroup::OnError;

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(super) shape: Shape,
    pub(super) policy: OnError,
    pub(super) limit: Option<usize>,
    pub(super) parent: Parent,
    pub(super) timeout: Option<Duration>,
    pub(super) task_timeout: Option<Duration>,
    pub(super) cancel_after: Option<Duration>,
    pub(super) drop_after: Option<Duration>,
    /// The pauses before each of a group's snapshots.
    pub(super) snapshots_after: Vec<Duration>,
    pub(super) tasks: Vec<Task>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    Group(Finish),
    /// A group whose tasks have handles.
    Handles,
    /// With this `read_ahead`.
    Map(usize),
    MapStream(usize),
    MapInPlace,
    /// Of exactly three tasks.
    JoinInPlace,
    Scope,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Finish {
    Wait,
    WaitTimeout(Duration),
    WaitAll,
    JoinNext,
    TryJoinNext,
    Shutdown { after: Duration, timeout: Duration },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Parent {
    None,
    /// The context of the enclosing group, or the one that a graceful task is given.
    Given,
    Current,
}

/// Only a group has a use for the first four.
#[derive(Clone, Debug)]
pub(super) struct Task {
    pub(super) kind: Kind,
    pub(super) reserves: bool,
    /// When to cancel it alone.
    pub(super) cancel_after: Option<Duration>,
    /// If it never starts, its destructor calls into its group.
    pub(super) calls_back: bool,
    /// It watches its context, and returns a cancellation as its error.
    pub(super) echoes: bool,
    /// On the real clock, it holds its thread past a deadline that is near.
    pub(super) computes: bool,
    pub(super) delay: Duration,
    pub(super) end: End,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    Plain,
    Local,
    Graceful(Duration),
}

#[derive(Clone, Debug)]
pub(super) enum End {
    Succeed,
    Fail,
    Panic,
    Nest(Arc<Plan>, Option<Repeat>),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Repeat {
    pub(super) by: Repeater,
    pub(super) runs: usize,
    /// Of each run.
    pub(super) timeout: Option<Duration>,
    pub(super) backoff: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Repeater {
    Retry,
    Supervisor { panics: bool },
}

impl Plan {
    /// Longer than any tree takes.
    pub(crate) const AMPLE_GRACE: Duration = Duration::from_secs(1000);

    pub(super) fn is_group(&self) -> bool {
        matches!(self.shape, Shape::Group(_) | Shape::Handles)
    }

    pub(super) fn is_in_place(&self) -> bool {
        matches!(
            self.shape,
            Shape::MapInPlace | Shape::JoinInPlace | Shape::Scope
        )
    }

    pub(super) fn is_graceful(&self, index: usize) -> bool {
        self.is_group() && matches!(self.tasks[index].kind, Kind::Graceful(_))
    }

    /// Whether failures are left out of the result.
    pub(super) fn only_logs(&self) -> bool {
        self.policy == OnError::Log
            && (self.is_group() || matches!(self.shape, Shape::MapStream(_)))
    }

    /// The same tree with its cancellations and deadlines, but with no task that fails, panics,
    /// times out or overruns its grace.
    pub(crate) fn without_failures(&self) -> Arc<Self> {
        let mut plan = self.clone();
        plan.task_timeout = None;
        for task in &mut plan.tasks {
            if let Kind::Graceful(grace) = &mut task.kind {
                *grace = Self::AMPLE_GRACE;
            }
            task.end = match &task.end {
                End::Nest(inner, repeat) => {
                    let once = |repeat| Repeat {
                        runs: 1,
                        timeout: None,
                        ..repeat
                    };
                    End::Nest(inner.without_failures(), repeat.map(once))
                }
                _ => End::Succeed,
            };
        }
        Arc::new(plan)
    }

    /// Makes it sure to be stopped while its queue is long.
    fn crowd(&mut self, stop_after: Duration, by_deadline: bool) {
        self.limit.get_or_insert(2);
        self.tasks = self.tasks.iter().cycle().take(48).cloned().collect();
        self.tasks.iter_mut().for_each(|task| task.reserves = false);
        match by_deadline {
            true => self.timeout = Some(stop_after),
            false => self.cancel_after = Some(stop_after),
        }
    }
}

/// Few and small, so that events often fall in the same tick.
fn span(max_millis: u64) -> impl Strategy<Value = Duration> + Clone {
    prop_oneof![Just(0), 0..=max_millis].prop_map(Duration::from_millis)
}

fn repeats(max_millis: u64) -> impl Strategy<Value = Repeat> {
    let supervisor = any::<bool>().prop_map(|panics| Repeater::Supervisor { panics });
    let by = prop_oneof![Just(Repeater::Retry), supervisor];
    let timeout = option::of(span(2 * max_millis));
    (by, 1..=3_usize, timeout, span(max_millis)).prop_map(|(by, runs, timeout, backoff)| Repeat {
        by,
        runs,
        timeout,
        backoff,
    })
}

fn tasks(depth: u32, max_millis: u64) -> impl Strategy<Value = Task> {
    let leaf = prop_oneof![14 => Just(End::Succeed), 2 => Just(End::Fail), 1 => Just(End::Panic)];
    let end = match depth {
        0 => leaf.boxed(),
        _ => {
            let repeat = option::weighted(0.3, repeats(max_millis));
            let inner = (plans(depth - 1, max_millis), repeat);
            let nest = inner.prop_map(|(plan, repeat)| End::Nest(plan, repeat));
            prop_oneof![3 => leaf, 1 => nest].boxed()
        }
    };
    let graceful = span(max_millis).prop_map(Kind::Graceful);
    let kind = prop_oneof![5 => Just(Kind::Plain), 1 => Just(Kind::Local), 2 => graceful];
    let cancel_after = option::weighted(0.1, span(2 * max_millis));
    let habits = (weighted(0.2), weighted(0.3), weighted(0.3), weighted(0.1));
    (kind, cancel_after, habits, span(max_millis), end).prop_map(
        |(kind, cancel_after, (reserves, calls_back, echoes, computes), delay, end)| Task {
            kind,
            reserves,
            cancel_after,
            calls_back,
            echoes,
            computes,
            delay,
            end,
        },
    )
}

fn shapes(max_millis: u64) -> impl Strategy<Value = Shape> {
    let shutdown = |(after, timeout)| Finish::Shutdown { after, timeout };
    let finish = prop_oneof![
        Just(Finish::Wait),
        span(3 * max_millis).prop_map(Finish::WaitTimeout),
        Just(Finish::WaitAll),
        Just(Finish::JoinNext),
        Just(Finish::TryJoinNext),
        (span(max_millis), span(max_millis)).prop_map(shutdown),
    ];
    prop_oneof![
        10 => finish.prop_map(Shape::Group),
        2 => Just(Shape::Handles),
        1 => (0..3_usize).prop_map(Shape::Map),
        1 => (0..3_usize).prop_map(Shape::MapStream),
        2 => Just(Shape::MapInPlace),
        1 => Just(Shape::JoinInPlace),
        1 => Just(Shape::Scope),
    ]
}

pub(crate) fn plans(depth: u32, max_millis: u64) -> BoxedStrategy<Arc<Plan>> {
    // Wide groups take paths of their own, and are kept to the leaves to bound a tree's size.
    let widest = if depth == 0 { 16 } else { 8 };
    let tasks = collection::vec(tasks(depth, max_millis), 0..=widest);
    let crowd = option::weighted(0.1, (span(max_millis), any::<bool>()));
    let policy = select(&[OnError::Cancel, OnError::Continue, OnError::Log][..]);
    let parent = select(&[Parent::None, Parent::Given, Parent::Current][..]);
    let settings = (shapes(max_millis), policy, option::of(1..4_usize), parent);
    let sometimes = || option::weighted(0.15, span(3 * max_millis));
    let drop_after = option::weighted(0.2, span(2 * max_millis));
    let times = (sometimes(), sometimes(), sometimes(), drop_after);
    let snapshots_after = collection::vec(span(max_millis), 0..4);
    (settings, times, snapshots_after, tasks, crowd)
        .prop_map(move |(settings, times, snapshots_after, tasks, crowd)| {
            let (shape, policy, limit, parent) = settings;
            let (timeout, task_timeout, cancel_after, drop_after) = times;
            let mut plan = Plan {
                shape,
                policy,
                limit,
                parent,
                timeout,
                task_timeout,
                cancel_after,
                drop_after,
                snapshots_after,
                tasks,
            };
            if let Some((stop_after, by_deadline)) = crowd.filter(|_| depth == 0) {
                plan.crowd(stop_after, by_deadline);
            }
            match plan.shape {
                Shape::JoinInPlace if plan.tasks.len() < 3 => plan.shape = Shape::MapInPlace,
                Shape::JoinInPlace => plan.tasks.truncate(3),
                _ => {}
            }
            Arc::new(plan)
        })
        .boxed()
}
