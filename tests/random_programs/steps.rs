//! What a program is made of, and how it prints. All times are in milliseconds.

use std::fmt::{self, Debug, Display, Formatter};

use taskgroup::OnError;

#[derive(Clone, PartialEq)]
pub(crate) struct Program {
    /// Its steps run in a task of a group, and not outside all work.
    pub(super) is_inside_work: bool,
    pub(super) steps: Vec<Step>,
}

/// One call. A step whose object is not in the table does nothing.
#[derive(Clone, PartialEq)]
pub(super) struct Step {
    pub(super) call: Call,
    /// The steps of each piece of work that the call starts.
    pub(super) bodies: Vec<Vec<Step>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Call {
    /// 0 yields.
    Sleep(u64),
    Fail,
    Panic,
    /// Waits until the current context is cancelled, and then for this long.
    StopSlowly(u64),
    /// Sleeps, and returns the current context's cancellation if that comes first.
    PassOnStop(u64),
    /// Holds the one permit of a semaphore for this long.
    Acquire(u64),
    /// Drops its body at this timeout.
    Within(u64),

    /// Moves an object out of the table, to be dropped with the running piece.
    Hold(Name),
    Drop(Name),
    Cancel(Name),
    Await(Name),
    /// Awaits a handle with `?`.
    PassOn(Name),

    NewContext(Option<u64>),
    NewGroup(u8, Settings),
    Spawn(u8, Task),
    Reserve(u8),
    TryReserve(u8),
    /// The group, and the task's id.
    CancelTask(u8, usize),
    SetLimit(u8, usize),
    Wait(u8, Wait),

    /// Its limit is its number of workers. The number is the length of its queue.
    NewPool(Settings, usize),
    Submit(u8),
    TrySubmit(u8),
    /// Gives the job up at this timeout.
    Run(Option<u64>),
    ShutDownPool(u64),

    FanOut(FanOut, Settings),
    /// Spawns in the scope that began last.
    SpawnInScope,
    /// Three attempts, each with this timeout.
    Retry(Option<u64>),
    /// The same by `run_with`, whose caller gives up after the second attempt.
    RetryWith(Option<u64>),
    Supervise(Option<u64>),
    /// A single flight's key.
    Load(u8),
    /// The layer's group and timeout. A second body is streamed.
    Request(Option<u8>, Option<u64>),
    /// Polls its body once, and leaves the future in the table.
    Begin,
}

/// A place in the table. A new object drops the one that was there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Future,
    /// A reserved slot of this group, which its next spawn uses.
    Slot(u8),
    Group(u8),
    Pool,
    Context,
    ScopeHandle,
    Handle(u8),
    Ticket(u8),
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Settings {
    pub(super) limit: Option<usize>,
    pub(super) newest_first_after: Option<u64>,
    pub(super) on_error: Option<OnError>,
    pub(super) timeout: Option<u64>,
    pub(super) task_timeout: Option<u64>,
    pub(super) parent: Option<Parent>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Parent {
    Current,
    /// The table's context.
    Shared,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Task {
    pub(super) kind: Kind,
    pub(super) handle: Option<u8>,
    /// An object that the task owns from its spawn on, even if it never starts.
    pub(super) takes: Option<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Plain,
    Graceful(u64),
    EndlessGrace,
    /// On a paused clock, which a closure would stop, it has an endless grace instead.
    Blocking,
    /// On workers it is plain.
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Wait {
    Plain,
    Timeout(u64),
    All,
    Shutdown(u64),
    JoinNext,
    TryJoinNext,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum FanOut {
    ForEach,
    Map,
    MapStream,
    MapStreamUnordered,
    TryJoin,
    Race,
    Hedge,
    /// On a paused clock it is a join.
    Blocking,
    InPlaceMap,
    InPlaceJoin,
    InPlaceRace,
    InPlaceHedge,
    /// The first body is the scope's own, and the others are its first tasks.
    Scope,
}

impl FanOut {
    pub(super) fn is_in_place(self) -> bool {
        use FanOut::*;
        matches!(
            self,
            InPlaceMap | InPlaceJoin | InPlaceRace | InPlaceHedge | Scope
        )
    }
}

/// Writes the fields that are set.
macro_rules! write_set_fields {
    ($f:ident, $from:ident: $($field:ident),+) => {{
        $(if let Some(value) = $from.$field {
            write!($f, ".{}({value:?})", stringify!($field))?;
        })+
        Ok(())
    }};
}

impl Debug for Settings {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("builder")?;
        write_set_fields!(f, self: limit, newest_first_after, on_error, timeout, task_timeout, parent)
    }
}

impl Debug for Task {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.kind.fmt(f)?;
        write_set_fields!(f, self: handle, takes)
    }
}

impl Display for Program {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self.is_inside_work {
            true => "in a task ",
            false => "outside all work ",
        })?;
        write_body(f, &self.steps, 0)
    }
}

fn write_body(f: &mut Formatter<'_>, steps: &[Step], depth: usize) -> fmt::Result {
    if steps.is_empty() {
        return f.write_str("{}");
    }
    f.write_str("{\n")?;
    for Step { call, bodies } in steps {
        write!(f, "{}{call:?}", "    ".repeat(depth + 1))?;
        for body in bodies {
            f.write_str(" ")?;
            write_body(f, body, depth + 1)?;
        }
        f.write_str("\n")?;
    }
    write!(f, "{}}}", "    ".repeat(depth))
}
