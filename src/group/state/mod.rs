//! The state that a group's owner, spawners and tasks share, and every change to it.
//!
//! `status` joins one small type for each concern. `shared` puts that under a lock, beside the
//! outcomes, and `admit`, `finish`, `stop` and `end` are the changes, in the order of a task's life.
//!
//! Invariants:
//! 1. A task is live from its spawn until its future has been dropped, and its outcome is stored
//!    under the same lock that removes it, perhaps by way of the `Mailbox`. A refused task is no
//!    exception: it is added and dropped.
//! 2. The context's cause is the only record of being cancelled. Whoever adds a task or a task's
//!    handle reads it under the lock, and a canceller takes the lock after setting it, so each task
//!    is refused or is stopped.
//! 3. A failure is stored, and the cause set, under one lock: no reaction to it can come first.
//! 4. Nothing runs under the lock that could reach user code, or tokio's `spawn`, which drops the
//!    future in place on a runtime that is shutting down. A change returns what is left to do.

mod admit;
mod adoption;
mod deadline;
mod end;
#[cfg(feature = "tower")]
mod external;
mod extras;
mod finish;
mod give_up;
mod limit;
mod live_tasks;
mod mailbox;
mod nesting;
mod reservation;
mod shared;
mod status;
mod stop;
mod unfreed;
mod unstarted;

pub(super) use admit::{Launch, Launched, Member, Spec};
pub(super) use adoption::{adopt, cause_of_host, dropping_for, has_host, running_for};
pub(super) use extras::Extras;
pub(crate) use give_up::GiveUpTimer;
pub(crate) use live_tasks::WorkOf;
pub(super) use live_tasks::{Key, Kind};
pub(crate) use reservation::{Hold, Reservation};
pub(crate) use shared::FailureSink;
pub(super) use shared::Shared;
pub(super) use unstarted::Unstarted;
#[cfg(feature = "tower")]
pub(super) use {adoption::hosting, external::ExternalMember, status::AnyGroup};
