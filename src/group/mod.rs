//! The public face of a task group, which knows the tasks' types. `engine` does the work.

mod builder;
mod handle;
mod spawn;
mod task_group;

pub use builder::Builder;
pub use handle::{HandleBuilder, TaskHandle};
pub use spawn::{Spawner, TaskBuilder};
pub use task_group::TaskGroup;
