//! Every way to run many pieces of work under a `Builder`, behind one signature.

use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt, stream};
use taskgroup::*;

use crate::support::*;

pub(crate) type Work = BoxFuture<'static, Done>;
pub(crate) type Outcome = Result<(), Error<&'static str>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Group,
    GracefulGroup,
    JoinNext,
    Map,
    ForEach,
    Stream,
    UnorderedStream,
    /// Runs the first 12 pieces of work, which is the most that a tuple can have.
    Join,
    Race,
    Hedge,
    Pool,
    MapInPlace,
    JoinInPlace,
    RaceInPlace,
    HedgeInPlace,
    Scope,
}

impl Kind {
    /// What a piece of work returns so that the rest go on: a success would end a race.
    pub(crate) fn carry_on(self) -> Done {
        match self {
            Self::Race | Self::Hedge | Self::RaceInPlace | Self::HedgeInPlace => Err("lost"),
            _ => Ok(()),
        }
    }

    /// Runs `work` to its end. A join fills its tuple with work that is done at once.
    pub(crate) async fn run(self, settings: Builder, work: Vec<Work>) -> Outcome {
        let count = work.len();
        let mut work = work.into_iter();
        match self {
            Self::Group => spawn_all(settings, work).wait().await.map(drop),
            Self::GracefulGroup => {
                let group: Group = settings.build();
                work.for_each(|work| _ = group.spawn_graceful(ms(20), |_| work));
                group.wait().await.map(drop)
            }
            Self::JoinNext => {
                let (mut group, mut outcome) = (spawn_all(settings, work), Ok(()));
                while let Some(next) = group.join_next().await {
                    outcome = outcome.and(next);
                }
                outcome
            }
            Self::Map => settings.map(work, |work| work).await.map(drop),
            Self::ForEach => settings.for_each(work, |work| work).await,
            Self::Stream => {
                let values = settings.map_stream(stream::iter(work), |work| work);
                values.try_collect().await
            }
            Self::UnorderedStream => {
                let values = settings.map_stream_unordered(stream::iter(work), |work| work);
                values.try_collect().await
            }
            Self::Join | Self::JoinInPlace => {
                let tuple: (_, _, _, _, _, _, _, _, _, _, _, _) =
                    std::array::from_fn(|_| work.next().unwrap_or(async { Ok(()) }.boxed())).into();
                match self {
                    Self::Join => settings.try_join(tuple).await.map(drop),
                    _ => settings.in_place().try_join(tuple).await.map(drop),
                }
            }
            Self::Race => settings.race(work).await,
            Self::Hedge => settings.hedge(ms(1), count, || work.next().unwrap()).await,
            Self::MapInPlace => settings.in_place().map(work, |work| work).await.map(drop),
            Self::RaceInPlace => settings.in_place().race(work).await,
            Self::HedgeInPlace => {
                settings
                    .in_place()
                    .hedge(ms(1), count, || work.next().unwrap())
                    .await
            }
            Self::Scope => {
                let body = |scope: Scope<'static, _>| {
                    work.for_each(|work| _ = scope.spawn(work));
                    async { Ok(()) }
                };
                settings.in_place().scope(body).await
            }
            Self::Pool => {
                let pool = settings.pool(64, count, |work: Work| work);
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
        }
    }
}

pub(crate) fn spawn_all(settings: Builder, work: impl IntoIterator<Item = Work>) -> Group {
    let group = settings.build();
    work.into_iter().for_each(|work| _ = group.spawn(work));
    group
}

pub(crate) fn repeat<F>(count: usize, work: impl Fn() -> F) -> Vec<Work>
where
    F: Future<Output = Done> + Send + 'static,
{
    (0..count).map(|_| work().boxed()).collect()
}

/// In a race, the timeout comes after the failures of the entrants that had lost by then.
#[track_caller]
pub(crate) fn assert_timed_out<T: std::fmt::Debug>(outcome: Result<T, Error<&'static str>>) {
    let error = outcome.expect_err("the deadline was missed");
    let first = all_of(&error).find(|error| error.task_error() != Some(&"lost"));
    assert_eq!(first.map(Error::kind), Some(ErrorKind::TimedOut), "{error}");
}

/// Makes a module with a test for each kind, which calls the function of the module's name.
macro_rules! test_each_kind {
    ($test:ident) => {
        test_each_kind!(
            @spawned $test,
            in_a_map_in_place: MapInPlace,
            in_a_join_in_place: JoinInPlace,
            in_a_race_in_place: RaceInPlace,
            in_a_hedge_in_place: HedgeInPlace,
            in_a_scope: Scope
        );
    };
    (@spawned $test:ident $(, $name:ident: $kind:ident)*) => {
        test_each_kind!(
            @only $test,
            $($name: $kind,)*
            in_a_group: Group,
            among_graceful_tasks: GracefulGroup,
            under_join_next: JoinNext,
            in_a_map: Map,
            in_for_each: ForEach,
            in_a_stream: Stream,
            in_an_unordered_stream: UnorderedStream,
            in_a_join: Join,
            in_a_race: Race,
            in_a_hedge: Hedge,
            in_a_pool: Pool
        );
    };
    (@only $test:ident, $($name:ident: $kind:ident),*) => {
        mod $test {$(
            #[test]
            fn $name() {
                super::$test(crate::load::each_kind::Kind::$kind);
            }
        )*}
    };
}
pub(crate) use test_each_kind;
