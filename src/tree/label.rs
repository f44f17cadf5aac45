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
    /// A group with no tasks, which waits for what a call's pieces have dropped.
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

impl FanOut {
    pub(crate) fn has_items(self) -> bool {
        matches!(self, Self::Map | Self::ForEach | Self::MapStream)
    }
}
