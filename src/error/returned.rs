//! What is found out about a task's error when the task returns it, while its type is known.

use std::any::{Any, type_name};
use std::error::Error as StdError;
use std::fmt::Debug;
use std::io;
use std::sync::Arc;

use super::causes::Message;
use super::debug_form::{self, COPIED_BYTES};
use super::echo::{self, Shape};
use super::inquiry::{Detail, Question};
use super::nesting::Nesting;
use super::parts::DebugPart;
use super::unread::copying;
use super::{BoxError, Error, Reason, Record};
use crate::base::catch_and_log;
use crate::ctx::Cancelled;

/// What was copied from a task's error.
#[derive(Clone)]
pub(super) enum Copied {
    /// Its message and those of its sources.
    Messages(Arc<Message>),
    /// Its sources cannot be reached.
    DebugForm {
        /// `Display for Error<E>` cannot ask for this, having no `E: Debug`.
        beginning: String,
        shape: Shape,
        is_anyhow: bool,
    },
}

/// A task's error, without its type.
pub(super) struct Returned<'a> {
    debug: &'a dyn Debug,
    /// `None` if the error may borrow.
    any: Option<&'a dyn Any>,
    type_name: &'static str,
    size: usize,
}

impl<E: Debug + 'static> Error<E> {
    /// The error of a task that returned `error`. This formats it, so call it outside our locks.
    #[cold]
    pub(crate) fn returned(mut error: E) -> Self {
        let record = bounded_record(&mut error);
        let mut returned = Self::from_parts(record, Some(error));
        if !matches!(returned.0.record.reason, Reason::Failed) {
            catch_and_log(|| returned.0.task_error = None);
        }
        returned
    }
}

/// A task's error that does not borrow.
trait Owned {
    fn as_returned(&self) -> Returned<'_>;

    fn as_any_mut(&mut self) -> &mut dyn Any;
}

impl<E: Debug + 'static> Owned for E {
    fn as_returned(&self) -> Returned<'_> {
        Returned::new(self, Some(self))
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }
}

/// Replaces `error` if it is too deep. If its type does not allow that, the reason is `TooDeep`.
fn bounded_record(error: &mut dyn Owned) -> Record {
    let record = error.as_returned().record();
    let Some(shortened) = record.nesting.shortened() else {
        return record;
    };
    if record.nesting.has_other_failures() {
        DebugPart::alone(&record, Some(error.as_returned().debug)).log_unseen();
    }
    let mut left = None;
    // If the old error's destructor panics, the new one is in place all the same.
    catch_and_log(|| left = shortened.replace(error.as_any_mut()));
    match left {
        Some(shortened) => shortened.into_record(),
        None => error.as_returned().record(),
    }
}

impl<E: Debug> Error<E> {
    /// Like [`returned`](Self::returned), for an `E` that may borrow and so cannot be downcast.
    /// It is kept however deep it is, because a retry's predicate has to see it.
    #[cold]
    pub(crate) fn failed(error: E) -> Self {
        let record = Returned::new(&error, None).record();
        Self::from_parts(record, Some(error))
    }
}

impl<'a> Returned<'a> {
    fn new<E: Debug>(debug: &'a E, any: Option<&'a dyn Any>) -> Self {
        Self {
            debug,
            any,
            type_name: type_name::<E>(),
            size: size_of::<E>(),
        }
    }

    fn record(&self) -> Record {
        let mut record = Record::new(Reason::Failed);
        // Apart, so that a `Display` that panics leaves the `Debug` form, and the other way round.
        catch_and_log(|| record.copied = copying(|| self.messages()).map(Copied::Messages));
        catch_and_log(|| {
            let capture = |question| debug_form::capture(self.debug, question, COPIED_BYTES);
            let (mut form, answers) = capture(Question::Identity);
            let found = answers.identities;
            record.passed_on = echo::passed_on(self, &form, &found);
            record.holds_a_timeout =
                (found.iter()).any(|it| matches!(it.stop, Some((echo::Stop::Timeout, _))));
            let copied = record.copied.get_or_insert_with(|| {
                let shape = Shape::of(&form, &found);
                if !found.is_empty() {
                    (form, _) = capture(Question::Description(Detail::Summary));
                }
                Copied::DebugForm {
                    beginning: form,
                    shape,
                    is_anyhow: self.is_anyhow(),
                }
            });
            record.nesting = Nesting::of_task_error(&found, copied);
        });
        record
    }

    fn messages(&self) -> Option<Arc<Message>> {
        #[cfg(feature = "anyhow")]
        if let Some(error) = self.any?.downcast_ref::<anyhow::Error>() {
            // Our own message shows anyhow's whole chain, so no link of it is a source.
            return Some(Message::copy(error, None));
        }
        let error = self.as_std_error()?;
        Some(Message::copy(&error, error.source()))
    }

    /// The real value, if its type is one that is known to have sources.
    pub(super) fn as_std_error(&self) -> Option<&'a (dyn StdError + 'static)> {
        let error = self.any?;
        #[cfg(feature = "anyhow")]
        if let Some(error) = error.downcast_ref::<anyhow::Error>() {
            return Some(&**error);
        }
        if let Some(error) = error.downcast_ref::<BoxError>() {
            Some(&**error)
        } else if let Some(error) = error.downcast_ref::<Box<dyn StdError + Send>>() {
            Some(&**error)
        } else if let Some(error) = error.downcast_ref::<Box<dyn StdError>>() {
            Some(&**error)
        } else {
            Some(error.downcast_ref::<io::Error>()?)
        }
    }

    /// Goes by the name, which works without the feature, and for an error that may borrow.
    fn is_anyhow(&self) -> bool {
        ["anyhow::Error", "alloc::sync::Arc<anyhow::Error>"].contains(&self.type_name)
    }

    /// Whether it is a `Cancelled`, or no larger than a pointer to an error, as `Error`, `io::Error`
    /// and the reports of error libraries are. A list is larger, whatever its `Debug` shows.
    pub(super) fn has_room_for_one_error_only(&self) -> bool {
        self.size <= size_of::<BoxError>() || self.type_name == type_name::<Cancelled>()
    }
}
