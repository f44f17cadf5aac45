//! The table of every kind of work, its named subsets, and how the kinds differ.
//!
//! `tree/run_one.rs` runs one piece of any kind. `many_pieces.rs` runs many under one owner.

use Kind::*;

/// Names each kind once, so that none can be left out of `KINDS`.
macro_rules! kinds {
    ($($kind:ident,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Kind {
            $($kind,)+
        }

        pub(crate) const KINDS: &[Kind] = &[$(Kind::$kind),+];
    };
}

kinds! {
    Task,
    QueuedTask,
    TaskUnderJoinNext,
    GracefulTask,
    BlockingTask,
    LocalTask,
    TaskWithHandle,
    GracefulTaskWithHandle,
    BlockingTaskWithHandle,
    LocalTaskWithHandle,
    MapItem,
    ForEachItem,
    StreamMapItem,
    UnorderedStreamMapItem,
    JoinEntrant,
    RaceEntrant,
    HedgeEntrant,
    BlockingCall,
    PoolJob,
    PoolInit,
    InPlaceMapItem,
    InPlaceForEachItem,
    InPlaceStreamItem,
    InPlaceJoinEntrant,
    InPlaceRaceEntrant,
    InPlaceHedgeEntrant,
    ScopeBody,
    ScopeTask,
    Attempt,
    SupervisedRun,
    Request,
    RequestInGroup,
    StreamedBody,
    StreamedBodyInGroup,
    Start,
    StageTask,
    CleanUp,
}

/// The tasks that a group can spawn from any thread.
pub(crate) const SEND_TASKS: [Kind; 3] = [Task, GracefulTask, BlockingTask];

pub(crate) const TASKS_WITH_HANDLES: [Kind; 4] = [
    TaskWithHandle,
    GracefulTaskWithHandle,
    BlockingTaskWithHandle,
    LocalTaskWithHandle,
];

/// The items of the maps that spawn.
pub(crate) const MAP_ITEMS: [Kind; 4] =
    [MapItem, ForEachItem, StreamMapItem, UnorderedStreamMapItem];

/// One kind for each in-place call.
pub(crate) const IN_PLACE_CALLS: [Kind; 7] = [
    InPlaceMapItem,
    InPlaceForEachItem,
    InPlaceStreamItem,
    InPlaceJoinEntrant,
    InPlaceRaceEntrant,
    InPlaceHedgeEntrant,
    ScopeTask,
];

/// How a piece of work ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Succeeds,
    Fails,
    Panics,
    OwnerIsCancelled,
    IsCancelledAlone,
    /// A sibling fails, or wins the race.
    SiblingEndsAll,
    OwnTimeout,
    OwnerTimeout,
    ParentTimeout,
    OwnerIsDropped,
}

const ENDS: [End; 10] = [
    End::Succeeds,
    End::Fails,
    End::Panics,
    End::OwnerIsCancelled,
    End::IsCancelledAlone,
    End::SiblingEndsAll,
    End::OwnTimeout,
    End::OwnerTimeout,
    End::ParentTimeout,
    End::OwnerIsDropped,
];

impl Kind {
    pub(crate) fn is_blocking(self) -> bool {
        matches!(self, BlockingTask | BlockingTaskWithHandle | BlockingCall)
    }

    pub(crate) fn is_local(self) -> bool {
        matches!(self, LocalTask | LocalTaskWithHandle)
    }

    pub(crate) fn is_in_place(self) -> bool {
        IN_PLACE_CALLS.contains(&self) || self == ScopeBody
    }

    pub(crate) fn is_race(self) -> bool {
        matches!(
            self,
            RaceEntrant | HedgeEntrant | InPlaceRaceEntrant | InPlaceHedgeEntrant
        )
    }

    /// Whether a cancellation leaves it running, so that it must watch its context.
    pub(crate) fn is_asked_to_stop(self) -> bool {
        matches!(
            self,
            GracefulTask | GracefulTaskWithHandle | StageTask | SupervisedRun
        )
    }

    /// Whether work that ignores `end` overruns a grace.
    pub(crate) fn can_overrun(self, end: End) -> bool {
        match self {
            GracefulTask | GracefulTaskWithHandle | StageTask | CleanUp => {
                self.can(end) && end.is_a_stop()
            }
            RequestInGroup | StreamedBodyInGroup => end == End::OwnerIsCancelled,
            _ => false,
        }
    }

    pub(crate) fn ends(self) -> impl Iterator<Item = End> {
        ENDS.into_iter().filter(move |&end| self.can(end))
    }

    pub(crate) fn can(self, end: End) -> bool {
        let is_request = self.is_request();
        match end {
            End::Succeeds | End::Fails | End::Panics | End::OwnerIsDropped => true,
            End::OwnerIsCancelled => !matches!(self, Request | StreamedBody | CleanUp),
            End::IsCancelledAlone => self.is_task() || is_request || self == ScopeTask,
            End::SiblingEndsAll => {
                let is_alone = matches!(
                    self,
                    QueuedTask | BlockingCall | PoolJob | PoolInit | Attempt | SupervisedRun
                );
                !is_alone && !is_request && self != CleanUp
            }
            End::OwnTimeout => !matches!(self, ScopeBody | Start),
            End::OwnerTimeout => self != Start,
            End::ParentTimeout => !matches!(self, Start | CleanUp),
        }
    }

    fn is_task(self) -> bool {
        let is_plain = matches!(self, Task | QueuedTask | TaskUnderJoinNext | LocalTask);
        is_plain || matches!(self, GracefulTask | BlockingTask) || self.has_handle()
    }

    pub(crate) fn is_request(self) -> bool {
        matches!(
            self,
            Request | RequestInGroup | StreamedBody | StreamedBodyInGroup
        )
    }

    pub(crate) fn has_handle(self) -> bool {
        TASKS_WITH_HANDLES.contains(&self)
    }
}

impl End {
    /// Whether it comes from outside the work, while its owner goes on.
    fn is_a_stop(self) -> bool {
        !matches!(
            self,
            Self::Succeeds | Self::Fails | Self::Panics | Self::OwnerIsDropped
        )
    }
}
