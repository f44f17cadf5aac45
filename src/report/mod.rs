//! Snapshots, counts and paths as data, and their drawing. Nothing here looks at running work.

mod counts;
mod draw;
mod fold;
mod paths;
mod snapshot;
mod waits;

pub use counts::Counts;
pub(crate) use draw::Rounded;
pub(crate) use paths::{Path, Segment};
pub(crate) use snapshot::{Below, FanOut, NodeKind, Overdue, OwnerKind, PieceKind};
pub use snapshot::{Snapshot, State};
pub(crate) use waits::WaitText;
