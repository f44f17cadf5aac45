//! What runs work: the running piece, the tree of nodes, a group's state and its tasks, and taking
//! a snapshot. None of it depends on the types of the tasks. `docs/architecture.md` follows one task
//! through these files.
//!
//! A *piece* of work is a task, an item, a job, an attempt, a request and so on, and its *owner* is
//! the group, call or policy that runs it. Every piece runs inside [`Owner::enter`]. That is how its
//! code finds its context, how a group that it drops finds who waits for it, and how an owner that
//! it makes finds its place in the tree.

mod admit;
mod adopt;
mod blocking;
#[cfg(feature = "test-util")]
mod census;
mod completion;
mod current_ctx;
mod cycles;
mod dropped_groups;
mod end;
#[cfg(feature = "tower")]
mod external;
mod finish;
mod graceful;
mod limit;
mod list;
mod live_tasks;
mod local;
mod node;
mod overdue;
mod owner;
mod pollers;
mod polling;
mod running;
mod snapshot;
mod state;
mod stop;
mod task;
mod waits;
mod watchdog;

pub(crate) use admit::NewTask;
#[cfg(feature = "test-util")]
pub(crate) use census::Census;
pub(crate) use completion::{Completion, ToHandle};
pub(crate) use dropped_groups::DroppedGroups;
pub(crate) use end::{Ended, GiveUpTimer, OwnedGroup};
#[cfg(feature = "tower")]
pub(crate) use external::{ExternalEnd, ExternalSpawner, ExternalTask};
pub(crate) use limit::{KeepOpen, Limit, Reservation};
pub(crate) use list::WorkerStates;
pub(crate) use live_tasks::{CountedAs, TaskKey, WorkOf};
pub(crate) use node::{NodeGuard, Subject, TreeNode};
pub(crate) use owner::{Owner, WhoWaits};
#[cfg(feature = "tower")]
pub(crate) use pollers::Poller;
#[cfg(feature = "tower")]
pub(crate) use running::is_any_running;
pub(crate) use running::{
    Piece, PieceId, PieceRole, ctx_of_running_piece, node_of_running_piece, running_task_of_call,
    with_ctx, with_running_task,
};
pub(crate) use snapshot::Listing;
pub(crate) use state::{FailureSink, Group};
pub(crate) use task::{FromCtx, SendBody, TaskBody, TaskWork};
pub(crate) use waits::{Shown, Wait, WaitFacts, WaitRecord};
