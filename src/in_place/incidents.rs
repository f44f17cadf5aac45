//! What has gone wrong in a call so far.
//!
//! A call is `Send` exactly if its error type is, so the driver cannot keep errors whose type is
//! hidden. The plan keeps them with their type, and the driver only keeps their places.

use std::collections::VecDeque;
use std::fmt::Debug;

use crate::base::TaskInfo;
use crate::error::Error;
use crate::report::Overdue;
use crate::work::{Hides, LocalError, Outcomes};

/// A queue of failures that have their own type.
pub(super) trait FailureQueue {
    fn push(&mut self, failure: Error<LocalError>);

    fn pop(&mut self) -> Option<Error<LocalError>>;
}

pub(super) type TypedFailures<E> = VecDeque<Error<E>>;

impl<E: Debug + 'static> FailureQueue for TypedFailures<E> {
    fn push(&mut self, failure: Error<LocalError>) {
        self.push_back(failure.typed());
    }

    fn pop(&mut self) -> Option<Error<LocalError>> {
        Some(self.pop_front()?.map(&LocalError::hide))
    }
}

pub(super) enum Incident {
    /// The next of the plan's [`FailureQueue`].
    Failure,
    Stopped(TaskInfo),
    MissedDeadline(Box<(Vec<TaskInfo>, Overdue)>),
}

pub(super) fn into_outcomes(
    incidents: Vec<Incident>,
    failures: &mut dyn FailureQueue,
) -> Outcomes<LocalError> {
    let mut outcomes = Outcomes::new();
    for incident in incidents {
        match incident {
            Incident::Failure => failures
                .pop()
                .into_iter()
                .for_each(|it| outcomes.push_failure(it)),
            Incident::Stopped(task) => outcomes.push_stopped(task),
            Incident::MissedDeadline(missed) => {
                outcomes.push_missed_deadline(missed.0);
                *outcomes.overdue() = Some(missed.1);
            }
        }
    }
    outcomes
}
