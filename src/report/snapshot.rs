//! A copy of the tree of work, for people to read. Nothing here recurses, so the tree may be of any
//! depth.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use super::counts::Counts;
use super::paths::Path;
use super::waits::WaitText;
use crate::base::{Name, TaskId, TaskInfo};

/// What was running at one time: an owner of work or a piece of work, and all that is below it.
///
/// An *owner* is a group, a map, a pool, an in-place call, a retry, a stage or a service. Its
/// children are its unfinished *pieces* of work, such as tasks, items, jobs and requests. The
/// children of a piece are the owners that it has made.
///
/// Get one from [`TaskGroup::snapshot`](crate::TaskGroup::snapshot),
/// [`Stages::snapshot`](crate::Stages::snapshot) or [`Error::snapshot`](crate::Error::snapshot).
/// `{}` and `{:?}` draw the tree, and fold siblings that look alike into one line. Of siblings that
/// differ only in their names, they draw the oldest 20 and count the rest. That text is for people
/// and may change, so a program should use the methods. Cloning a snapshot is cheap.
///
/// The work goes on while a snapshot is taken. So work that starts, ends or moves to another owner
/// just then may be missing, though none appears twice.
///
/// # What is below an owner
///
/// | Owner | Its children |
/// |---|---|
/// | A group, a stage, `try_join`, `race`, `hedge` or `blocking` | Its tasks, and the requests of a `DeadlineLayer` that has this group |
/// | `map`, `for_each` or `map_stream` | The items that it has taken from its input |
/// | A pool | Its jobs |
/// | An in-place call | The owners that its items have made. The items themselves are only counted. |
/// | A retry or a supervisor | Its attempt, unless it is waiting to try again |
/// | A service | Its start, its stages, and a clean-up whose turn has come |
///
/// A group that outlives the task that made it moves up a level. A group that has been dropped stays
/// in the tree as `stopping` until its tasks have ended, below the owner that waits for them.
///
/// Errors and events name work by its path in this tree. The `path` of a failure goes up through at
/// most 64 owners and pieces, and begins with `...` if there are more. The paths of unfinished work
/// leave out a group or a pool that is idle.
///
/// # Examples
///
/// ```
/// use taskgroup::{State, TaskGroup};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let group: TaskGroup = TaskGroup::builder().name("jobs").limit(1).build();
/// group.named("first").spawn(std::future::pending());
/// group.named("second").spawn(std::future::pending());
///
/// let snapshot = group.snapshot();
/// assert_eq!(snapshot.name(), Some("jobs"));
/// let tasks = snapshot.children().iter().map(|task| (task.name(), task.state()));
/// assert!(tasks.eq([(Some("first"), State::Waiting), (Some("second"), State::Queued)]));
/// # }
/// ```
#[derive(Clone)]
#[doc(alias("dump", "tree"))]
pub struct Snapshot {
    pub(crate) kind: NodeKind,
    pub(crate) name: Option<Name>,
    pub(crate) location: Option<&'static Location<'static>>,
    pub(crate) state: State,
    pub(crate) age: Option<Duration>,
    /// Until an owner's deadline.
    pub(crate) time_left: Option<Duration>,
    /// Only those of an owner mean anything.
    pub(super) counts: Counts,
    /// A group's slots that are reserved, and have no task yet.
    pub(crate) reserved: usize,
    pub(crate) below: Below,
}

/// What an owner or a piece of work was doing when a [`Snapshot`] was taken.
///
/// # Examples
///
/// ```
/// use taskgroup::{State, TaskGroup};
///
/// # #[tokio::main] async fn main() {
/// let group: TaskGroup<State> = TaskGroup::new();
/// let spawner = group.spawner();
/// group.spawn(async move { Ok(spawner.snapshot().children()[0].state()) });
/// assert_eq!(group.wait().await.unwrap(), [State::Polling]);
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// It has not started, and waits for room under a limit or for a thread of the blocking pool.
    Queued,
    /// It is at an `.await`, or waits for the runtime to poll it.
    Waiting,
    /// Its code is on a thread right now, even if it has been told to stop. Async work that stays
    /// in this state is blocking its worker. A blocking closure is in it for as long as it runs.
    Polling,
    /// It has been told to stop, and has not ended yet.
    Stopping,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NodeKind {
    Owner(OwnerKind),
    Piece(PieceKind, TaskId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PieceKind {
    Task,
    Item,
    Job,
    Attempt,
    Request,
}

impl Snapshot {
    /// Returns the name that it was given, if any. A request is named by its method and path, such
    /// as `GET /users`.
    pub fn name(&self) -> Option<&str> {
        self.name.as_ref().map(Name::as_str)
    }

    /// Returns the place in your source code that made the owner, or added the piece of work.
    pub fn location(&self) -> Option<&'static Location<'static>> {
        self.location
    }

    /// Returns what it was doing. A group has no code of its own, so it is either
    /// [`Waiting`](State::Waiting) or [`Stopping`](State::Stopping).
    pub fn state(&self) -> State {
        self.state
    }

    /// Returns how long ago an owner was made, a named task was spawned, or a request arrived.
    ///
    /// Other work has no age, because it would have to read the clock as it starts. Neither has an
    /// in-place call or a retry that has no name and runs outside all other work.
    pub fn age(&self) -> Option<Duration> {
        self.age
    }

    /// Returns the counts of an owner, or `None` for a piece of work.
    pub fn counts(&self) -> Option<Counts> {
        self.is_owner().then_some(self.counts)
    }

    /// Returns the pieces of work directly below it in the order of their ids, and then the owners
    /// directly below it, oldest first.
    ///
    /// An owner is directly below another if it has outlived the piece that made it. An in-place
    /// call does not list its items, so the owners that they made are its children too.
    pub fn children(&self) -> &[Self] {
        self.below.children()
    }

    /// Returns what it is waiting for, if it is parked in one of this crate's own waits. The words
    /// are for people, and may change.
    ///
    /// That covers a [`Semaphore`](crate::Semaphore), a [`RateLimiter`](crate::RateLimiter), a
    /// [`WaitGroup`](crate::WaitGroup), a [`SingleFlight`](crate::SingleFlight),
    /// [`reserve`](crate::TaskGroup::reserve), a pool's room and results, a task's handle, and the
    /// backoff of a [`Retry`](crate::Retry). Work can be in several waits at once, as in a
    /// `select!`. An in-place call gives the waits of its items. A wait counts from the poll that
    /// parks it until its future is polled to its end or dropped.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{Semaphore, TaskGroup};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let connections = Semaphore::new(1);
    /// let _never_returned = connections.acquire().await;
    /// let group: TaskGroup = TaskGroup::new();
    /// group.spawn(async move { Ok(drop(connections.acquire().await?)) });
    /// tokio::task::yield_now().await;
    ///
    /// let snapshot = group.snapshot();
    /// let wait = snapshot.children()[0].waits().next().unwrap();
    /// assert!(wait.starts_with("waiting for a semaphore") && wait.ends_with("(0 of 1 free)"));
    /// # }
    /// ```
    pub fn waits(&self) -> impl Iterator<Item = &str> {
        self.below.waits().iter().map(|wait| &*wait.text)
    }

    /// An owner that is waiting, with nothing below it.
    pub(crate) fn owner(
        kind: OwnerKind,
        name: Option<&Name>,
        location: &'static Location<'static>,
        counts: Counts,
    ) -> Self {
        let mut owner = Self::new(NodeKind::Owner(kind), name.cloned(), Some(location));
        owner.counts = counts;
        owner
    }

    /// A piece of work, with nothing below it.
    pub(crate) fn piece(kind: PieceKind, task: &TaskInfo, state: State) -> Self {
        let kind = NodeKind::Piece(kind, task.id());
        let mut piece = Self::new(kind, task.shared_name(), Some(task.location()));
        piece.state = state;
        piece
    }

    /// A root for what is below a node that is not itself of interest.
    pub(crate) fn nameless() -> Self {
        Self::new(NodeKind::Owner(OwnerKind::Group), None, None)
    }

    pub(crate) fn new(
        kind: NodeKind,
        name: Option<Name>,
        location: Option<&'static Location<'static>>,
    ) -> Self {
        Self {
            kind,
            name,
            location,
            state: State::Waiting,
            age: None,
            time_left: None,
            counts: Counts::default(),
            reserved: 0,
            below: Below::default(),
        }
    }

    pub(crate) fn above(mut self, below: Below) -> Self {
        self.below = below;
        self
    }

    pub(crate) fn is_owner(&self) -> bool {
        self.id().is_none()
    }

    pub(crate) fn id(&self) -> Option<TaskId> {
        match self.kind {
            NodeKind::Owner(_) => None,
            NodeKind::Piece(_, id) => Some(id),
        }
    }
}

impl State {
    pub(crate) fn of(is_polling: bool, is_stopping: bool, is_queued: bool) -> Self {
        match (is_polling, is_stopping, is_queued) {
            (true, _, _) => Self::Polling,
            (_, true, _) => Self::Stopping,
            (_, _, true) => Self::Queued,
            _ => Self::Waiting,
        }
    }
}

impl PieceKind {
    /// What an owner's numbered pieces are called.
    pub(crate) fn of(owner: OwnerKind) -> Self {
        match owner {
            OwnerKind::Pool => Self::Job,
            OwnerKind::Retry | OwnerKind::Supervisor => Self::Attempt,
            OwnerKind::FanOut(method) | OwnerKind::InPlace(method) if method.has_items() => {
                Self::Item
            }
            _ => Self::Task,
        }
    }
}

/// The children of one node, and what the node waits for.
#[derive(Clone, Default)]
pub(crate) struct Below {
    children: Option<Arc<[Snapshot]>>,
    waits: Option<Arc<[WaitText]>>,
    /// Some were left out for lack of room.
    pub(crate) is_cut: bool,
}

impl Below {
    pub(crate) fn new(children: Vec<Snapshot>, is_cut: bool) -> Self {
        let children = (!children.is_empty()).then(|| children.into());
        Self {
            children,
            waits: None,
            is_cut,
        }
    }

    pub(crate) fn with_waits(mut self, waits: Vec<WaitText>) -> Self {
        self.waits = (!waits.is_empty()).then(|| waits.into());
        self
    }

    pub(super) fn waits(&self) -> &[WaitText] {
        self.waits.as_deref().unwrap_or_default()
    }

    pub(crate) fn only(child: Snapshot) -> Self {
        Self::new(vec![child], false)
    }

    pub(crate) fn children(&self) -> &[Snapshot] {
        self.children.as_deref().unwrap_or_default()
    }
}

impl Drop for Below {
    fn drop(&mut self) {
        let (mut next, mut later) = (self.children.take(), Vec::new());
        while let Some(mut siblings) = next {
            let unshared = Arc::get_mut(&mut siblings).unwrap_or_default();
            later.extend((unshared.iter_mut()).filter_map(|it| it.below.children.take()));
            next = later.pop();
        }
    }
}

/// What an owner had not finished at its deadline, and where that owner was.
pub(crate) struct Overdue {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) above: Path,
}

impl Overdue {
    /// The part that is about one of the owner's tasks.
    pub(crate) fn of_task(&self, task: &TaskInfo) -> Self {
        let mut pieces = self.snapshot.children().iter();
        let found = pieces.find(|piece| piece.id() == Some(task.id())).cloned();
        let left_out = || {
            let below = Below::new(Vec::new(), self.snapshot.below.is_cut);
            Snapshot::piece(PieceKind::Task, task, State::Waiting).above(below)
        };
        Self {
            snapshot: Arc::new(found.unwrap_or_else(left_out)),
            above: self.above.clone(),
        }
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnerKind {
    Group,
    /// A call that spawns its work.
    FanOut(FanOut),
    InPlace(FanOut),
    Pool,
    Retry,
    Supervisor,
    /// A request that is no task of a group, and so is its own owner.
    #[cfg(feature = "tower")]
    Request,
    Service,
    Stage,
    CleanUp,
    /// The body of a test under a `Harness`.
    #[cfg(feature = "test-util")]
    Test,
}

impl OwnerKind {
    /// Whether it stands for a whole program. It is always in the tree, and counts no pieces: a
    /// service's start has a line of its own.
    pub(crate) fn is_program(self) -> bool {
        match self {
            Self::Service => true,
            #[cfg(feature = "test-util")]
            Self::Test => true,
            _ => false,
        }
    }
}

/// The method that the user called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FanOut {
    Map,
    ForEach,
    MapStream,
    TryJoin,
    Race,
    Hedge,
    Scope,
    Blocking,
}

impl FanOut {
    pub(crate) fn has_items(self) -> bool {
        matches!(self, Self::Map | Self::ForEach | Self::MapStream)
    }
}
