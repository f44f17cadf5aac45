//! Asking the errors of ours that are inside a task's error.
//!
//! An `Error<E>` of an unknown `E` cannot be downcast to, and nor can anything in an error that
//! borrows. But formatting a task's error calls the `Debug` of whatever it holds. So a question is
//! left in a thread-local meanwhile, and an error of ours answers it there. The answers are not
//! part of the text, so no text can forge one.

use std::cell::RefCell;
use std::fmt::{self, Formatter, Write};
use std::mem::{self, ManuallyDrop};

use super::echo::Stop;
use super::nesting::Nesting;

/// What an error of ours writes when it is asked what it is.
pub(super) const PLACEHOLDER: char = '\u{fffc}';

#[derive(Clone, Copy)]
pub(super) enum Question {
    Identity,
    /// The summary goes into the text, and the other failures into the answers.
    Description(Detail),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Detail {
    /// The message and its causes.
    Summary,
    /// The other failures too, which then count as read.
    Whole,
    /// The same, for the caller and not for an event: in `{:?}`, or in the source that `flatten` keeps.
    ForCaller,
}

#[derive(Default)]
pub(super) struct Description {
    /// The message and its causes.
    pub(super) summary: String,
    /// What the message only counts, as text to append to the summary.
    pub(super) others: String,
    /// The paths to unfinished work. Unlike `others`, losing them loses no failure.
    pub(super) paths: String,
}

pub(super) struct Identity {
    /// The stop and its message, if the error is a stop and no more.
    pub(super) stop: Option<(Stop, String)>,
    pub(super) is_interrupted: bool,
    pub(super) nesting: Nesting,
}

#[derive(Default)]
pub(super) struct Answers {
    pub(super) identities: Vec<Identity>,
    pub(super) others: String,
    pub(super) paths: String,
    /// The formatter of our own message was passed on to an error of ours.
    pub(super) is_displayed: bool,
}

type Inquiry = Option<(Question, Answers)>;

thread_local! {
    /// Whatever is put here is taken out again. With no destructor, it works while a thread ends.
    static INQUIRY: RefCell<ManuallyDrop<Inquiry>> = const { RefCell::new(ManuallyDrop::new(None)) };
}

fn replace(inquiry: Inquiry) -> Inquiry {
    INQUIRY.with_borrow_mut(|current| mem::replace(&mut **current, inquiry))
}

/// Puts `question` to every error of ours that `format` comes to.
pub(super) fn ask<R>(question: Question, format: impl FnOnce() -> R) -> (R, Answers) {
    let inquiry = Some((question, Answers::default()));
    let (result, inquiry) = with_value(replace, inquiry, format);
    let (_, answers) = inquiry.expect("an inner inquiry restores the outer one");
    (result, answers)
}

/// The `Debug` of an error of ours. `stop` is what it is, if it is a stop and no more.
pub(super) fn answer(
    f: &mut Formatter<'_>,
    stop: Option<Stop>,
    is_interrupted: bool,
    nesting: Nesting,
    describe: &dyn Fn(Detail) -> Description,
) -> fmt::Result {
    match INQUIRY.with_borrow(|current| current.as_ref().map(|(question, _)| *question)) {
        None => {
            let Description {
                summary,
                others,
                paths,
            } = describe(Detail::ForCaller);
            write!(f, "{summary}{paths}{others}")
        }
        Some(Question::Identity) => {
            let identity = Identity {
                stop: stop.map(|stop| (stop, describe(Detail::Summary).summary)),
                is_interrupted,
                nesting,
            };
            note(|answers| answers.identities.push(identity));
            f.write_char(PLACEHOLDER)
        }
        Some(Question::Description(detail)) => {
            let Description {
                summary,
                others,
                paths,
            } = describe(detail);
            note(|answers| {
                answers.others += &others;
                answers.paths += &paths;
            });
            f.write_str(&summary)
        }
    }
}

pub(super) fn note(add: impl FnOnce(&mut Answers)) {
    INQUIRY.with_borrow_mut(|current| current.as_mut().map(|(_, answers)| add(answers)));
}

/// Runs `code` with `value` in the thread-local that `replace` changes, and restores the outer value
/// even after a panic. Also returns what `code` has left there.
pub(super) fn with_value<T, R>(replace: fn(T) -> T, value: T, code: impl FnOnce() -> R) -> (R, T) {
    struct Restore<T>(fn(T) -> T, Option<T>);
    impl<T> Drop for Restore<T> {
        fn drop(&mut self) {
            self.1.take().map(self.0);
        }
    }
    let mut outer = Restore(replace, Some(replace(value)));
    let result = code();
    let left = outer.1.take().map(replace);
    (result, left.expect("nothing else takes the outer value"))
}
