//! The queue and the workers of a map or a pool. The workers are the tasks of a group, and each runs
//! one job after another. A map's items count as jobs here.

mod list;
mod queue;
mod worker;

pub(super) use queue::{Backlog, Queue, State};
pub(super) use worker::{Handler, Jobs, Rules, spawn_worker};
