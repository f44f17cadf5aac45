//! The queue and the workers of a map or a pool. The workers are the tasks of a group, and each runs
//! one job after another. A map's items count as jobs here.

mod queue;
mod worker;

pub(super) use queue::{Backlog, Queue, QueueState};
pub(super) use worker::{JobMaker, Jobs, Rules, Runner, TakenJob, spawn_worker};
