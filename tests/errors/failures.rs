//! Errors to fail with, and every way to run a task that fails.

use std::convert::Infallible;
use std::error::Error as StdError;
use std::fmt::{Debug, Display};
use std::future::{pending, ready};
use std::sync::{Arc, Mutex};
use std::{io, iter};

use futures::{FutureExt, StreamExt, stream};
use taskgroup::{BoxError, Error, OnError, Retry, SingleFlight, TaskGroup, WorkerPool};

use crate::support::*;

pub(crate) trait TaskError: Debug + Display + Send + Sync + 'static {}
impl<E: Debug + Display + Send + Sync + 'static> TaskError for E {}

#[derive(Debug, thiserror::Error)]
pub(crate) enum AppError {
    #[error("query failed")]
    Query(#[source] io::Error),
    #[error(transparent)]
    Boxed(BoxError),
    #[error(transparent)]
    Anyhow(anyhow::Error),
    #[error(transparent)]
    Stopped(#[from] Error<Infallible>),
}

/// "query failed", caused by "connection refused".
pub(crate) fn query_failed() -> AppError {
    let kind = io::ErrorKind::ConnectionRefused;
    AppError::Query(io::Error::new(kind, "connection refused"))
}

/// The message of `error`, then that of each source.
pub(crate) fn chain(error: &dyn StdError) -> Vec<String> {
    let errors = iter::successors(Some(error), |&error| error.source());
    errors.map(ToString::to_string).collect()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Way {
    Group,
    Map,
    MapStream,
    Join,
    Race,
    Pool,
    Retry,
    SingleFlight,
    MapInPlace,
    JoinInPlace,
    RaceInPlace,
    Scope,
}

pub(crate) const WAYS: [Way; 12] = [
    Way::Group,
    Way::Map,
    Way::MapStream,
    Way::Join,
    Way::Race,
    Way::Pool,
    Way::Retry,
    Way::SingleFlight,
    Way::MapInPlace,
    Way::JoinInPlace,
    Way::RaceInPlace,
    Way::Scope,
];

/// The ways that `wait_until_stopped` takes.
pub(crate) fn waits() -> impl Iterator<Item = Way> {
    let is_a_wait = |way: &Way| !matches!(way, Way::MapStream | Way::Pool | Way::SingleFlight);
    WAYS.into_iter().filter(is_a_wait)
}

pub(crate) enum OwnedOrShared<E> {
    Owned(Error<E>),
    Shared(Error<Arc<E>>),
}

impl<E: TaskError> OwnedOrShared<E> {
    /// What `?` makes of it.
    pub(crate) fn into_anyhow(self) -> anyhow::Error {
        match self {
            Self::Owned(error) => error.into(),
            Self::Shared(error) => error.into(),
        }
    }
}

/// Runs one task that fails with `error`.
pub(crate) async fn fail<E: TaskError>(way: Way, error: E) -> OwnedOrShared<E> {
    let error = Mutex::new(Some(error));
    let task = move |()| ready(Err::<(), E>(error.lock().unwrap().take().unwrap()));
    OwnedOrShared::Owned(match way {
        Way::Group => {
            let group = TaskGroup::new();
            group.spawn(task(()));
            group.wait().await.unwrap_err()
        }
        Way::Map => builder().map([()], task).await.unwrap_err(),
        Way::MapStream => {
            let mut results = builder().map_stream(stream::iter([()]), task);
            results.next().await.unwrap().unwrap_err()
        }
        Way::Join => {
            let tasks = (task(()), pending::<Result<(), E>>());
            builder().try_join(tasks).await.unwrap_err()
        }
        Way::Race => builder().race([task(())]).await.unwrap_err(),
        Way::Pool => {
            let pool = WorkerPool::new(1, 1, task);
            pool.submit(()).await.unwrap().await.unwrap_err()
        }
        Way::Retry => Retry::new().attempts(1).run(|| task(())).await.unwrap_err(),
        Way::MapInPlace => builder().in_place().map([()], task).await.unwrap_err(),
        Way::JoinInPlace => {
            let tasks = (task(()), pending::<Result<(), E>>());
            builder().in_place().try_join(tasks).await.unwrap_err()
        }
        Way::RaceInPlace => builder().in_place().race([task(())]).await.unwrap_err(),
        Way::Scope => {
            let call = builder().in_place();
            call.scope(|scope| scope.spawn(task(())).map(Ok))
                .await
                .unwrap_err()
        }
        Way::SingleFlight => {
            return OwnedOrShared::Shared(
                SingleFlight::new().run(0, || task(())).await.unwrap_err(),
            );
        }
    })
}

/// The error of a group whose task "db" fails with `error`.
pub(crate) async fn db_fails<E: TaskError>(error: E) -> Error<E> {
    let group = TaskGroup::<(), E>::new();
    group.named("db").spawn(ready(Err(error)));
    group.wait().await.unwrap_err()
}

pub(crate) async fn two_failures() -> Error<io::Error> {
    let group: TaskGroup<(), _> = TaskGroup::builder().on_error(OnError::Continue).build();
    group
        .named("db")
        .spawn(async { Err(io::Error::new(io::ErrorKind::NotFound, "first")) });
    group.spawn(async { Err(io::Error::other("second")) });
    group.wait().await.unwrap_err()
}

/// Runs a task that never ends under `parent`, and returns the error that says it was stopped.
pub(crate) async fn wait_until_stopped<E: TaskError>(way: Way, parent: taskgroup::Ctx) -> Error<E> {
    let task = |()| pending::<Result<(), E>>();
    let settings = builder().parent(parent.clone());
    match way {
        Way::Group => {
            let group = settings.build();
            group.spawn(task(()));
            group.wait().await.unwrap_err()
        }
        Way::Map => settings.map([(), ()], task).await.unwrap_err(),
        Way::Join => settings.try_join((task(()), task(()))).await.unwrap_err(),
        Way::Race => settings.race([task(())]).await.unwrap_err(),
        Way::Retry => Retry::new()
            .parent(parent)
            .run(|| task(()))
            .await
            .unwrap_err(),
        Way::MapInPlace => settings.in_place().map([(), ()], task).await.unwrap_err(),
        Way::JoinInPlace => settings
            .in_place()
            .try_join((task(()), task(())))
            .await
            .unwrap_err(),
        Way::RaceInPlace => settings.in_place().race([task(())]).await.unwrap_err(),
        Way::Scope => settings.in_place().scope(|_| task(())).await.unwrap_err(),
        Way::MapStream | Way::Pool | Way::SingleFlight => unreachable!("{way:?} is not a wait"),
    }
}
