//! Runs many pieces of one kind of work under a `Builder`, behind one signature.

use std::array;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt, stream};
use taskgroup::{Builder, Scope};

use super::Kind::{self, *};
use super::{Done, Group, HOUR, Outcome, builder, hold, ms};

pub(crate) type BoxedWork = BoxFuture<'static, Done>;

/// The widest tuple that a join takes.
type Twelve<T> = (T, T, T, T, T, T, T, T, T, T, T, T);

impl Kind {
    /// What a piece of work returns so that the rest go on: a success would end a race.
    pub(crate) fn carry_on(self) -> Done {
        if self.is_race() { Err("lost") } else { Ok(()) }
    }

    /// What a piece of work returns to end the call.
    pub(crate) fn end_all(self) -> Done {
        if self.is_race() { Ok(()) } else { Err("boom") }
    }

    pub(crate) fn is_join(self) -> bool {
        matches!(self, JoinEntrant | InPlaceJoinEntrant)
    }

    /// Runs `work` to its end. A join runs the first 12 pieces, and fills its tuple with work that
    /// is done at once.
    pub(crate) async fn run_many(self, settings: Builder, mut work: Vec<BoxedWork>) -> Outcome {
        if self.is_join() {
            work.resize_with(12, || async { Ok(()) }.boxed());
        }
        let (count, hedge_delay) = (work.len(), ms(1));
        let mut work = work.into_iter();
        match self {
            Task => spawn_all(settings, work).wait().await.map(drop),
            GracefulTask => {
                let group: Group = settings.build();
                work.for_each(|work| _ = group.spawn_graceful(ms(20), |_| work));
                group.wait().await.map(drop)
            }
            TaskUnderJoinNext => {
                let (mut group, mut outcome) = (spawn_all(settings, work), Ok(()));
                while let Some(next) = group.join_next().await {
                    outcome = outcome.and(next);
                }
                outcome
            }
            MapItem => settings.map(work, |work| work).await.map(drop),
            ForEachItem => settings.for_each(work, |work| work).await,
            StreamMapItem => {
                let values = settings.map_stream(stream::iter(work), |work| work);
                values.try_collect().await
            }
            UnorderedStreamMapItem => {
                let values = settings.map_stream_unordered(stream::iter(work), |work| work);
                values.try_collect().await
            }
            JoinEntrant => {
                let tuple: Twelve<_> = array::from_fn(|_| work.next().unwrap()).into();
                settings.try_join(tuple).await.map(drop)
            }
            RaceEntrant => settings.race(work).await,
            HedgeEntrant => {
                settings
                    .hedge(hedge_delay, count, || work.next().unwrap())
                    .await
            }
            PoolJob => {
                let pool = settings.pool(64, count, |work: BoxedWork| work);
                let tickets: Vec<_> = work.filter_map(|job| pool.try_submit(job).ok()).collect();
                let mut outcome = Ok(());
                if tickets.len() < count {
                    // The deadline had already closed the pool. A `SubmitError` is no `Error`, so
                    // report it as a group reports a task that came too late.
                    let too_late = spawn_all(builder().timeout(ms(0)), repeat(1, || hold(())));
                    outcome = too_late.wait().await.map(drop);
                }
                for ticket in tickets {
                    outcome = outcome.and(ticket.await);
                }
                outcome.and(pool.shutdown(HOUR).await)
            }
            _ => self.call_in_place(settings, hedge_delay, work).await,
        }
    }

    /// Runs `count` pieces of work, which may borrow, and makes each when the call asks for it. A
    /// join takes 4 or 12, and a hedge has no delay.
    pub(crate) async fn run_in_place<'a, F>(
        self,
        settings: Builder,
        count: usize,
        work: impl FnMut(usize) -> F,
    ) -> Outcome
    where
        F: Future<Output = Done> + Send + 'a,
    {
        let work = (0..count).map(work).map(FutureExt::boxed);
        self.call_in_place(settings, ms(0), work).await
    }

    async fn call_in_place<'a>(
        self,
        settings: Builder,
        hedge_delay: Duration,
        mut work: impl ExactSizeIterator<Item = impl Future<Output = Done> + Send + 'a>,
    ) -> Outcome {
        let (call, count) = (settings.in_place(), work.len());
        match self {
            InPlaceMapItem => call.map(work, |work| work).await.map(drop),
            InPlaceForEachItem => call.for_each(work, |work| work).await,
            InPlaceStreamItem => call.for_each_stream(stream::iter(work), |it| it).await,
            InPlaceJoinEntrant if count == 4 => {
                let tuple: (_, _, _, _) = array::from_fn(|_| work.next().unwrap()).into();
                call.try_join(tuple).await.map(drop)
            }
            InPlaceJoinEntrant => {
                let tuple: Twelve<_> = array::from_fn(|_| work.next().unwrap()).into();
                call.try_join(tuple).await.map(drop)
            }
            InPlaceRaceEntrant => call.race(work).await,
            InPlaceHedgeEntrant => {
                call.hedge(hedge_delay, count, || work.next().unwrap())
                    .await
            }
            ScopeTask => {
                let body = |scope: Scope<'a, _>| {
                    work.for_each(|work| _ = scope.spawn(work));
                    async { Ok(()) }
                };
                call.scope(body).await
            }
            _ => unimplemented!("running many pieces of {self:?}"),
        }
    }
}

pub(crate) fn spawn_all(settings: Builder, work: impl IntoIterator<Item = BoxedWork>) -> Group {
    let group = settings.build();
    work.into_iter().for_each(|work| _ = group.spawn(work));
    group
}

pub(crate) fn repeat<F>(count: usize, work: impl Fn() -> F) -> Vec<BoxedWork>
where
    F: Future<Output = Done> + Send + 'static,
{
    (0..count).map(|_| work().boxed()).collect()
}
