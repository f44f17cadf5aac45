//! Task groups, in three layers. The files here are the public face, which knows the tasks' types.
//! They call `run`, which runs one task of each kind, and both use `state`. `docs/architecture.md`
//! follows a task through them.

mod builder;
mod handle;
mod owned;
mod run;
mod spawn;
mod state;
mod task_group;

pub use builder::Builder;
pub use handle::{HandleBuilder, TaskHandle};
pub(crate) use owned::OwnedGroup;
pub(crate) use run::{TaskBody, TaskWork};
pub use spawn::{Spawner, TaskBuilder};
pub(crate) use state::{
    FailureSink, GiveUpTimer, Group, KeepOpen, NewTask, Reservation, TaskKey, WorkOf, WorkerStates,
};
pub use task_group::TaskGroup;
#[cfg(feature = "tower")]
pub(crate) use {
    run::external::{ExternalSpawner, ExternalTask},
    state::ExternalEnd,
};
