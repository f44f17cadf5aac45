//! Task groups. `docs/architecture.md` follows a task through these files.

mod builder;
mod family;
mod graceful;
mod guard;
mod handles;
mod mailbox;
mod outcomes;
mod patience;
mod roster;
mod shared;
mod slots;
mod spawn;
mod task;
mod task_group;
mod watchdog;

pub use builder::{Builder, OnError};
pub(crate) use guard::{Outcome, TimeLimit, poll_guarded};
pub(crate) use outcomes::Ending;
pub(crate) use patience::{ALLOWANCE, Patience};
pub(crate) use slots::Reservation;
pub use spawn::{Spawner, TaskBuilder};
pub use task_group::TaskGroup;
