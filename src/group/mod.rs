//! Task groups, in three layers. The files here are the public face. They call `run`, which runs
//! one task of each kind, and both use `state`. `docs/architecture.md` follows a task through them.

mod builder;
mod run;
mod spawn;
mod state;
mod task_group;
mod workers;

pub use builder::Builder;
#[cfg(feature = "tower")]
pub(crate) use run::external::{ExternalSpawner, ExternalTask};
pub use spawn::{Spawner, TaskBuilder};
pub(crate) use state::{FailureSink, GiveUpTimer, Hold, Reservation, WorkOf};
pub use task_group::TaskGroup;
