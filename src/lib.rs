#![doc = include_str!("guide/crate_page.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]
#![warn(clippy::disallowed_methods)]

mod base;
mod ctx;
mod engine;
mod error;
mod group;
#[cfg(any(doc, doctest))]
pub mod guide;
#[cfg(feature = "test-util")]
mod harness;
#[cfg(feature = "tower")]
mod layers;
mod lifecycle;
#[cfg(doctest)]
mod misuse;
#[cfg(all(test, taskgroup_loom))]
mod models;
mod report;
mod retry;
mod sync;
mod time;
mod work;

// After `group`, so that rustdoc lists the settings of `Builder` before its fan-outs.
mod fanout;
mod in_place;

pub use base::{TaskId, TaskInfo};
pub use ctx::{Cancelled, Ctx, CtxGuard};
pub use error::{AcquireError, BoxError, Error, ErrorKind, Interrupted};
pub use fanout::{FutureTuple, SubmitError, Ticket, WorkerPool};
pub use group::{Builder, HandleBuilder, Spawner, TaskBuilder, TaskGroup, TaskHandle};
#[cfg(feature = "test-util")]
pub use harness::Harness;
pub use in_place::{InPlace, Scope, ScopeHandle};
#[cfg(feature = "tower")]
pub use layers::{
    DeadlineBody, DeadlineFuture, DeadlineLayer, DeadlineService, PropagateDeadlineLayer,
    PropagateDeadlineService, StreamingDeadlineFuture, StreamingDeadlineLayer,
    StreamingDeadlineService,
};
pub use lifecycle::{Lifecycle, Stages};
#[cfg(feature = "signal")]
pub use lifecycle::{exit_on_second_signal, shutdown_signal};
pub use report::{Counts, Snapshot, State};
pub use retry::{Attempts, Retry};
pub use sync::{Draining, Permit, RateLimiter, Semaphore, SingleFlight, WaitGroup, WaitGuard};
pub use time::{
    Elapsed, IdleTimeout, StreamTimeoutExt, Timer, WithDeadline, timeout, wait_with_deadline,
};
pub use tokio_util::sync::CancellationToken;
pub use work::OnError;
