//! One variant for all that can go wrong apart from a task's own error.

use std::convert::Infallible;
use std::error::Error as StdError;
use std::fmt::{self, Debug, Display, Formatter};
use std::sync::Arc;

use super::acquire::AcquireError;
use super::causes::Message;
use super::echo::Stop;
use super::{Error, ErrorKind, message};
use crate::ctx::Cancelled;
use crate::time::Elapsed;

/// Any error of this crate that is not a task's own: a cancellation, a timeout, a panic, or a
/// refused permit, job or member of a wait group.
///
/// Give your error enum one variant that holds it, and name that variant in
/// [`impl_from!`](crate::impl_from). It has the message and the causes of the error that it was
/// made of.
///
/// If it only reports the cancellation or the deadline of the task that returns it, that task counts
/// as stopped and not as failed, also when it is inside your variant. An [`Elapsed`] or an
/// [`AcquireError`] is about a limit that the task set itself, so it is always a failure. So are a
/// [`SubmitError`](crate::SubmitError), whose job the conversion drops, and a
/// [`Draining`](crate::Draining).
///
/// # Examples
///
/// ```
/// use taskgroup::{Ctx, ErrorKind, Interrupted};
///
/// let ctx = Ctx::new();
/// ctx.cancel_with("shutting down");
/// let error = Interrupted::from(ctx.cause().unwrap());
/// assert_eq!(error.kind(), ErrorKind::Cancelled);
/// assert_eq!(error.to_string(), "the operation was cancelled: shutting down");
/// ```
#[derive(Clone)]
pub struct Interrupted(Original);

#[derive(Clone)]
enum Original {
    Cancelled(Cancelled),
    Elapsed(Elapsed),
    Acquire(AcquireError),
    Refused(ErrorKind, Arc<Message>),
    /// Shared, so that failures that no clone has read are logged once.
    Work(Arc<Error<Infallible>>),
}

impl Interrupted {
    /// Returns whether this is a cancellation, a timeout, a panic or a failure.
    ///
    /// The kind is [`Failed`](ErrorKind::Failed) for a race that had nothing to run, for a
    /// [`Draining`](crate::Draining), and for every [`AcquireError`] or
    /// [`SubmitError`](crate::SubmitError) but its `TimedOut`.
    pub fn kind(&self) -> ErrorKind {
        match &self.0 {
            Original::Cancelled(cause) if !cause.is_timeout() => ErrorKind::Cancelled,
            Original::Cancelled(_)
            | Original::Elapsed(_)
            | Original::Acquire(AcquireError::TimedOut) => ErrorKind::TimedOut,
            Original::Acquire(_) => ErrorKind::Failed,
            Original::Refused(kind, _) => *kind,
            Original::Work(error) => error.kind(),
        }
    }

    /// Work was not accepted, for the reason that `error` gives.
    pub(crate) fn refused(kind: ErrorKind, error: &dyn Display) -> Self {
        let message = Message::new(error.to_string(), false, None);
        Self(Original::Refused(kind, message))
    }

    fn original(&self) -> &(dyn StdError + 'static) {
        match &self.0 {
            Original::Cancelled(error) => error,
            Original::Elapsed(error) => error,
            Original::Acquire(error) => error,
            Original::Refused(_, message) => &**message,
            Original::Work(error) => &**error,
        }
    }
}

impl Display for Interrupted {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Display::fmt(self.original(), f)
    }
}

impl Debug for Interrupted {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let stop = match &self.0 {
            Original::Work(error) => return message::debug(&error.debug_parts(), true, f),
            Original::Cancelled(cause) => Some(Stop::by(cause)),
            Original::Elapsed(_) | Original::Acquire(_) | Original::Refused(..) => None,
        };
        message::debug_message(self, stop, true, f)
    }
}

impl StdError for Interrupted {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.original().source()
    }
}

impl From<Cancelled> for Interrupted {
    fn from(cause: Cancelled) -> Self {
        Self(Original::Cancelled(cause))
    }
}

impl From<Elapsed> for Interrupted {
    fn from(elapsed: Elapsed) -> Self {
        Self(Original::Elapsed(elapsed))
    }
}

impl From<AcquireError> for Interrupted {
    fn from(error: AcquireError) -> Self {
        Self(Original::Acquire(error))
    }
}

/// For the closure of [`Error::flatten_with`], if your enum is generic and so cannot use
/// [`impl_from!`](crate::impl_from).
impl From<Error<Infallible>> for Interrupted {
    fn from(error: Error<Infallible>) -> Self {
        Self(Original::Work(Arc::new(error)))
    }
}

/// Lets `?` convert this crate's errors into your own enum, given its variant that holds an
/// [`Interrupted`].
///
/// | `?` on | Gives |
/// |---|---|
/// | [`Cancelled`], [`Elapsed`] or [`AcquireError`] | Your variant. |
/// | An [`Error<E>`](Error) with a task's error, if `E` converts into your enum | That error, converted. The [other failures](Error::others) are logged. |
/// | Such an `Error<E>` after a panic, a timeout or a cancellation | Your variant. |
///
/// It implements `From` for these types and for [`Infallible`], so [`Error::flatten`] works too. The
/// enum must not be generic.
///
/// In other cases, write the conversion yourself:
///
/// | For | Write |
/// |---|---|
/// | A generic enum | `error.flatten_with(\|other\| AppError::Interrupted(other.into()))` |
/// | A [`SubmitError`](crate::SubmitError) or a [`Draining`](crate::Draining) | `AppError::Interrupted(error.into())` |
/// | The error of a [`SingleFlight`](crate::SingleFlight::run) | A variant that converts from `Arc<E>`. Then `?` works. |
///
/// # Examples
///
/// ```
/// use std::io;
/// use taskgroup::TaskGroup;
///
/// #[derive(Debug, thiserror::Error)]
/// enum AppError {
///     #[error("i/o failed")]
///     Io(#[from] io::Error),
///     #[error(transparent)]
///     Interrupted(taskgroup::Interrupted),
/// }
/// taskgroup::impl_from!(AppError::Interrupted);
///
/// async fn copy_files() -> Result<(), AppError> {
///     let group = TaskGroup::<(), io::Error>::new();
///     group.spawn(async { Err(io::ErrorKind::NotFound.into()) });
///     group.wait().await?;
///     Ok(())
/// }
///
/// # #[tokio::main] async fn main() {
/// assert!(matches!(copy_files().await, Err(AppError::Io(_))));
/// # }
/// ```
#[macro_export]
macro_rules! impl_from {
    ($first:ident $(:: $rest:ident)+) => {
        $crate::impl_from!(@split [$first] $($rest)+);
    };
    // Moves segments into the enum's path until only the variant is left.
    (@split [$($path:ident)+] $next:ident $($rest:ident)+) => {
        $crate::impl_from!(@split [$($path)+ $next] $($rest)+);
    };
    (@split [$($path:ident)+] $variant:ident) => {
        $crate::impl_from!(@for $($path)::+, $variant: Cancelled Elapsed AcquireError);
    };
    (@for $target:ty, $variant:ident: $($source:ident)+) => {
        $(impl ::core::convert::From<$crate::$source> for $target {
            fn from(error: $crate::$source) -> Self {
                Self::$variant(<$crate::Interrupted as ::core::convert::From<_>>::from(error))
            }
        })+

        impl ::core::convert::From<::core::convert::Infallible> for $target {
            fn from(never: ::core::convert::Infallible) -> Self {
                match never {}
            }
        }

        // A macro's type parameters are not hygienic, and a user's enum may well be called `E`.
        impl<TaskgroupTaskError> ::core::convert::From<$crate::Error<TaskgroupTaskError>> for $target
        where
            TaskgroupTaskError: ::core::fmt::Debug + ::core::convert::Into<Self>,
        {
            fn from(error: $crate::Error<TaskgroupTaskError>) -> Self {
                error.__convert(::core::convert::Into::into, |other| {
                    Self::$variant(::core::convert::From::from(other))
                })
            }
        }
    };
    ($($other:tt)*) => {
        ::core::compile_error!(
            "name the variant that holds an `Interrupted`, as in `impl_from!(AppError::Interrupted)`"
        );
    };
}
