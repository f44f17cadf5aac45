//! Every in-place call behind one signature.

use futures::future::BoxFuture;
use futures::{FutureExt, stream};
use taskgroup::Builder;

use crate::support::*;

pub(crate) type Work<'a> = BoxFuture<'a, Done>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Map,
    ForEach,
    Stream,
    Join,
    Race,
    Hedge,
    Scope,
}

pub(crate) const KINDS: [Kind; 7] = [
    Kind::Map,
    Kind::ForEach,
    Kind::Stream,
    Kind::Join,
    Kind::Race,
    Kind::Hedge,
    Kind::Scope,
];

impl Kind {
    pub(crate) fn is_race(self) -> bool {
        matches!(self, Self::Race | Self::Hedge)
    }

    /// What a piece of work returns so that the rest go on: a success would end a race.
    pub(crate) fn carry_on(self) -> Done {
        if self.is_race() { Err("lost") } else { Ok(()) }
    }

    /// What a piece of work returns to end the call.
    pub(crate) fn end_all(self) -> Done {
        if self.is_race() { Ok(()) } else { Err("boom") }
    }

    /// Runs `count` pieces of work. A join takes 4 or 12, and a hedge has no delay.
    pub(crate) async fn run<'a, F>(
        self,
        settings: Builder,
        count: usize,
        work: impl FnMut(usize) -> F,
    ) -> Result<(), Failure>
    where
        F: Future<Output = Done> + Send + 'a,
    {
        let call = settings.in_place();
        let mut work = (0..count).map(work).map(|it| -> Work<'a> { it.boxed() });
        match self {
            Self::Map => call.map(work, |work| work).await.map(drop),
            Self::ForEach => call.for_each(work, |work| work).await,
            Self::Stream => call.for_each_stream(stream::iter(work), |it| it).await,
            Self::Join if count == 4 => {
                let tuple: (_, _, _, _) = std::array::from_fn(|_| work.next().unwrap()).into();
                call.try_join(tuple).await.map(drop)
            }
            Self::Join => {
                let tuple: (_, _, _, _, _, _, _, _, _, _, _, _) =
                    std::array::from_fn(|_| work.next().unwrap()).into();
                call.try_join(tuple).await.map(drop)
            }
            Self::Race => call.race(work).await,
            Self::Hedge => call.hedge(ms(0), count, || work.next().unwrap()).await,
            Self::Scope => {
                let body = |scope: taskgroup::Scope<'a, _>| {
                    work.for_each(|work| _ = scope.spawn(work));
                    async { Ok(()) }
                };
                call.scope(body).await
            }
        }
    }
}

/// Runs `test` on a paused clock for each kind: with a few tasks, which share the caller's waker,
/// and with so many that each has its own.
pub(crate) fn narrow_and_wide(test: impl AsyncFn(Kind, usize)) {
    for kind in KINDS {
        for count in [4, if kind == Kind::Join { 12 } else { 40 }] {
            println!("{kind:?} of {count}");
            run_paused(test(kind, count));
        }
    }
}
