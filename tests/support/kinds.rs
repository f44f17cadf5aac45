//! Every kind of work, and how the kinds differ.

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

use Kind::*;

impl Kind {
    pub(crate) fn is_blocking(self) -> bool {
        matches!(self, BlockingTask | BlockingTaskWithHandle | BlockingCall)
    }

    pub(crate) fn is_local(self) -> bool {
        matches!(self, LocalTask | LocalTaskWithHandle)
    }

    pub(crate) fn is_in_place(self) -> bool {
        let is_item = matches!(
            self,
            InPlaceMapItem | InPlaceForEachItem | InPlaceStreamItem
        );
        let is_entrant = matches!(
            self,
            InPlaceJoinEntrant | InPlaceRaceEntrant | InPlaceHedgeEntrant
        );
        is_item || is_entrant || matches!(self, ScopeBody | ScopeTask)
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
        let is_plain = matches!(self, Task | QueuedTask | LocalTask);
        is_plain || matches!(self, GracefulTask | BlockingTask) || self.has_handle()
    }

    pub(crate) fn is_request(self) -> bool {
        matches!(
            self,
            Request | RequestInGroup | StreamedBody | StreamedBodyInGroup
        )
    }

    pub(crate) fn has_handle(self) -> bool {
        matches!(
            self,
            TaskWithHandle | GracefulTaskWithHandle | BlockingTaskWithHandle | LocalTaskWithHandle
        )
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
