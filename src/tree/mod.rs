//! The tree of work. A *piece* of work is a task, an item, a job, an attempt, a request and so on,
//! and its *owner* is the group, call or policy that runs it.
//!
//! Every piece runs inside [`Owner::enter`], which makes it this thread's running piece. That is how
//! its code finds its context, how a group that it drops finds who waits for it, and how an owner
//! that it makes finds its place.

mod counts;
mod current_ctx;
mod label;
mod node;
mod owner;
mod path;
mod piece;
mod polling;
mod running;

pub use counts::Counts;
pub(crate) use current_ctx::with_ctx;
pub(crate) use label::{FanOut, OwnerKind};
pub(crate) use node::{CallProgress, Label, NodeGuard, Subject, TreeNode};
pub(crate) use owner::Owner;
pub(crate) use path::Path;
pub(crate) use piece::{Piece, PieceId, PieceRole};
pub(crate) use polling::{PollingTask, PollingTasks};
pub(crate) use running::{
    adopt, cause_of_running_owner, ctx_of_running_piece, group_of_running_piece, is_any_running,
    node_of_running_piece, running_task_of_call, snapshot_of_running_piece, with_running_task,
};
