//! The state that a group's owner, spawners and tasks share, and every change to it. None of it
//! depends on the types of the tasks.
//!
//! `state` joins one small type for each concern. `group` puts that under a lock, and `admit`,
//! `finish`, `stop` and `end` are the changes, in the order of a task's life.
//!
//! Invariants:
//! 1. A task is live from its spawn until its future has been dropped, and its outcome is stored
//!    under the same lock that removes it. A refused task is no exception: it is added and dropped.
//! 2. The context's cause is the only record of being cancelled. Whoever adds a task or a task's
//!    handle reads it under the lock, and a canceller takes the lock after setting it, so each task
//!    is refused or is stopped.
//! 3. A failure is stored, and the cause set, under one lock: no reaction to the cause can come
//!    first.
//! 4. Nothing runs under the lock that could reach user code. That includes tokio's `spawn`, which
//!    drops the future in place on a runtime that is shutting down, and dropping a `JoinHandle`,
//!    which may hold a panic's payload. A change returns what is left to do.

mod admit;
mod adopt;
mod completion;
mod cycles;
mod deadline;
mod end;
#[cfg(feature = "tower")]
mod external;
mod finish;
mod first_span;
mod give_up;
mod group;
mod limit;
mod list;
mod live_tasks;
mod nesting;
mod reservation;
mod status;
mod stop;
mod unfreed;
mod unstarted;

pub(crate) use admit::NewTask;
pub(super) use admit::{Launch, Launched};
pub(super) use completion::Completion;
pub(super) use end::Ended;
#[cfg(feature = "tower")]
pub(crate) use external::{ExternalEnd, ExternalMember};
pub(super) use finish::ValueOfTask;
pub(crate) use give_up::GiveUpTimer;
pub(crate) use group::{FailureSink, Group};
pub(crate) use list::WorkerStates;
pub(super) use live_tasks::TaskKind;
pub(crate) use live_tasks::{TaskKey, WorkOf};
pub(crate) use reservation::{KeepOpen, Reservation};
pub(super) use unstarted::Unstarted;
