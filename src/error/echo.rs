//! Deciding whether a task's error is an echo: the stop from above, passed on, and no failure.
//!
//! It passes a stop on only if all of these hold:
//! 1. Exactly one error of ours answers from inside it, and says that it is a stop and no more.
//! 2. Its `Debug` form has nothing around that error but known wrappers.
//! 3. As a `Debug` form may leave things out, the value itself has no sign of another failure.

use std::error::Error as StdError;

use super::causes::chain;
use super::debug_form::{COPIED_BYTES, capture, is_in_name, unwrap};
use super::inquiry::{Identity, PLACEHOLDER, Question};
use super::parts::DebugPart;
use super::returned::Returned;
use super::{Error, Reason, Record};
use crate::ctx::{Cancelled, Ctx};

/// How work was told to stop, or what its error passes on.
///
/// Work that has timed out has been cancelled too, so a stop explains any that is not greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stop {
    /// The news that some task has failed, whose group has the failure itself.
    FailureElsewhere,
    Cancellation,
    Timeout,
}

impl Stop {
    /// What has happened to the work whose context is `ctx`.
    #[cold]
    pub(crate) fn of(ctx: &Ctx) -> Option<Self> {
        if ctx.expire_if_any_limit_passed() {
            return Some(Self::Timeout);
        }
        ctx.cancel_if_cancelled_above()
            .then_some(Self::Cancellation)
    }

    pub(super) fn by(cause: &Cancelled) -> Self {
        if cause.is_timeout() {
            Self::Timeout
        } else if cause.failed_task().is_some() {
            Self::FailureElsewhere
        } else {
            Self::Cancellation
        }
    }
}

/// What a task's error is, inside the wrappers of `io::Error` and of anyhow's `context`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    /// An error of ours.
    Ours,
    /// An error of ours that is the only field of a variant, at any depth.
    OursInVariant,
    Other,
}

impl Shape {
    /// `form` has a placeholder for each error of ours that was `found`.
    pub(super) fn of(form: &str, found: &[Identity]) -> Self {
        let (mut shape, mut rest) = (Self::Ours, Some(form).filter(|_| found.len() == 1));
        while let Some((_, inner)) = rest.map(unwrap) {
            if inner.strip_prefix(PLACEHOLDER) == Some("") {
                return shape;
            }
            (shape, rest) = (Self::OursInVariant, inside_variant(inner));
        }
        Self::Other
    }
}

/// The stop that `error` passes on, if any.
pub(super) fn passed_on(error: &Returned<'_>, form: &str, found: &[Identity]) -> Option<Stop> {
    let Identity {
        stop,
        is_interrupted,
        ..
    } = found.first()?;
    let (stop, message) = stop.as_ref()?;
    let is_all = match (Shape::of(form, found), error.as_std_error()) {
        (Shape::Ours, Some(real)) => chain(Some(real))
            .map(ToString::to_string)
            .eq(unwrap(form).0.into_iter().chain([message.clone()])),
        (Shape::Ours, None) => *is_interrupted || error.has_room_for_one_error_only(),
        (Shape::OursInVariant, real) => {
            *is_interrupted && chain(real).skip(1).all(only_wraps_a_stop)
        }
        (Shape::Other, _) => false,
    };
    is_all.then_some(*stop)
}

/// A variant may have any message, so its sources are told from other failures by their forms.
fn only_wraps_a_stop(source: &(dyn StdError + 'static)) -> bool {
    let (form, answers) = capture(&source, Question::Identity, COPIED_BYTES);
    let found = answers.identities;
    Shape::of(&form, &found) != Shape::Other && found[0].stop.is_some()
}

fn inside_variant(form: &str) -> Option<&str> {
    let rest = form.trim_start_matches(|c| is_in_name(c) || c == ':');
    rest.strip_prefix('(')?.strip_suffix(')')
}

impl Record {
    /// The stop that this reports, apart from any others, if it reports nothing else.
    pub(super) fn stop(&self) -> Option<Stop> {
        let is_all = self.flattened_source.is_none() && self.still_running.is_empty();
        match &self.reason {
            Reason::Stopped(cause) if is_all => Some(Stop::by(cause)),
            _ => None,
        }
    }
}

/// The greatest stop among `parts`, if every one of them is a stop and no more.
pub(super) fn only_stop(parts: &[DebugPart<'_>]) -> Option<Stop> {
    let mut stops = parts.iter().map(|part| part.record.stop());
    stops.try_fold(Stop::FailureElsewhere, |so_far, stop| {
        Some(so_far.max(stop?))
    })
}

impl<E> Error<E> {
    pub(crate) fn holds_a_timeout(&self) -> bool {
        self.0.record.holds_a_timeout
    }

    /// Whether the task only passed on some stop, and nothing else went wrong in it. This is enough
    /// for work whose own time is known to be up. It runs no user code.
    pub(crate) fn is_echo(&self) -> bool {
        self.0.record.passed_on.is_some() && self.0.others.is_empty()
    }

    /// Whether the task only passed on `its_own` stop. A timeout that it set itself is a failure.
    pub(crate) fn is_echo_of(&self, its_own: impl FnOnce() -> Option<Stop>) -> bool {
        self.is_echo() && self.0.record.passed_on <= its_own()
    }
}
