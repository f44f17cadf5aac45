use std::panic::Location;

use crate::shim::Instant;
use crate::task::Name;

/// What an operator is told about an owner.
#[derive(Clone)]
pub(crate) struct Label {
    pub(crate) kind: OwnerKind,
    pub(crate) name: Option<Name>,
    pub(crate) location: &'static Location<'static>,
    pub(crate) began: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnerKind {
    Group,
    /// A call that spawns its work.
    FanOut(FanOut),
    InPlace(FanOut),
    Pool,
    Retry,
    Supervisor,
    /// A request that is no task of a group, and so is its own owner.
    #[cfg(feature = "tower")]
    Request,
    Service,
    Stage,
    CleanUp,
    /// A group with no tasks and no place, which waits for what a call's pieces have dropped.
    Adopter,
}

/// The method that the user called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FanOut {
    Map,
    ForEach,
    MapStream,
    TryJoin,
    Race,
    Hedge,
    Scope,
    Blocking,
}
