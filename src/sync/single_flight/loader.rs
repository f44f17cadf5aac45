//! The task that runs a load. Every load gets an outcome, even if its task is dropped.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tracing::Instrument;

use super::callers::Change;
use super::table::{Caller, Load, LoadOutcome, SharedOutcome, Table};
use crate::base::shim::{Instant, Mutex};
use crate::base::{ConsoleName, TaskInfo, catch, catch_and_log};
use crate::engine::{GiveUpTimer, Owner, Piece};
use crate::error::{Error, LogOnDrop};
use crate::time::{Timer, deadline_after};
use crate::work::poll_guarded;

/// Starts a load that has just been added to the table.
pub(super) fn start<K, V, E, F>(
    table: &Arc<Table<K, V, E>>,
    caller: &Caller<'_, K, V, E>,
    make_future: impl FnOnce() -> F,
    location: &'static Location<'static>,
) where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
    E: Debug + Send + Sync + 'static,
    F: Future<Output = Result<V, E>> + Send + 'static,
{
    let mut loader = Loader {
        table: Arc::clone(table),
        load: Arc::clone(&caller.load),
        outcome: Some(Arc::clone(&caller.outcome)),
        has_key: true,
        location,
        owner: Owner::PlainCall(None),
        piece: Piece::default(),
    };
    match catch(make_future) {
        Ok(future) => {
            let task = LoadTask {
                future: Some(future),
                linger: None,
                loader,
            };
            ConsoleName::of(location).spawn(None, task.in_current_span());
        }
        Err(panic) => loader.finish(Err(Error::panicked(panic))),
    }
}

pin_project! {
    /// Not an `async fn`, which would hold the future twice.
    struct LoadTask<F, K, V, E> {
        // Before `loader`, so that it has been dropped by the time that the callers hear of it.
        #[pin]
        future: Option<F>,
        linger: Option<Linger>,
        loader: Loader<K, V, E>,
    }
}

/// The time that an abandoned load has left.
struct Linger {
    /// `None` is never.
    ends: Option<Instant>,
    timer: Timer,
}

impl<F: Future<Output = Result<V, E>>, K, V, E: Debug + 'static> Future for LoadTask<F, K, V, E> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let mut this = self.project();
        let Loader {
            load, owner, piece, ..
        } = this.loader;
        // A closed load has lost its key. If it asked for that key, it would start a new load,
        // which would be closed in turn, and so on for ever.
        if this.future.is_some() && !load.callers.is_closed() {
            let poll = || owner.enter(piece, || poll_guarded(this.future.as_mut(), cx));
            match load.callers.as_current_load(poll) {
                Poll::Ready(result) => this.loader.finish(result),
                Poll::Pending => ready!(this.loader.poll_closed(this.linger, cx)),
            }
        }
        if this.future.is_some() {
            let Loader { owner, piece, .. } = this.loader;
            owner.stop_with(piece, || catch_and_log(|| this.future.set(None)));
            this.loader.close(LoadOutcome::Dropped);
        }
        let give_up = &mut GiveUpTimer::default();
        this.loader.owner.poll_dropped_groups(give_up, cx).map(drop)
    }
}

/// Closes a load and gives it its outcome. Dropping this ends the load.
struct Loader<K, V, E> {
    /// The load is a piece of work outside all others, so that the groups that it drops are known.
    owner: Owner,
    piece: Piece,
    table: Arc<Table<K, V, E>>,
    load: Arc<Load<K>>,
    /// `None` once it has been set.
    outcome: Option<SharedOutcome<V, E>>,
    has_key: bool,
    location: &'static Location<'static>,
}

impl<K, V, E: Debug> Loader<K, V, E> {
    /// Ready once the load is closed. It closes one that has been abandoned for the whole linger.
    fn poll_closed(&self, linger: &mut Option<Linger>, cx: &mut Context<'_>) -> Poll<()> {
        let callers = &self.load.callers;
        callers.task.register(cx.waker());
        loop {
            match callers.take_change() {
                None => {}
                Some(Change::Closed) => return Poll::Ready(()),
                Some(_) if !callers.is_abandoned() => *linger = None,
                // Otherwise the calls within a cycle could keep it alive for ever.
                Some(Change::LoadJoinedOrLeft) if linger.is_some() => {}
                Some(_) => {
                    *linger = Some(Linger {
                        ends: deadline_after(Instant::now(), self.table.linger),
                        timer: Timer::new(),
                    });
                }
            }
            let Some(Linger {
                ends: Some(ends),
                timer,
            }) = linger
            else {
                return Poll::Pending;
            };
            // No linger needs no timer, and so works on a runtime that has none.
            if !self.table.linger.is_zero() {
                ready!(timer.poll_until(*ends, cx));
            }
            *linger = None;
            callers.close_if_abandoned();
        }
    }

    fn finish(&mut self, result: Result<V, Error<E>>) {
        self.piece.end();
        self.close(match result {
            Ok(value) => LoadOutcome::Value(value),
            Err(error) => {
                let error = error
                    .in_task(TaskInfo::new(0, None, self.location))
                    .map(&Arc::new);
                error.log_occurred();
                LoadOutcome::Failure(error.duplicate(), Mutex::new(Some(LogOnDrop::new(error))))
            }
        });
    }
}

impl<K, V, E> Loader<K, V, E> {
    fn close(&mut self, outcome: LoadOutcome<V, E>) {
        self.load.callers.close();
        match self.owner.dropped_groups() {
            Some(dropped) => {
                self.table.mark_ending(&self.load);
                self.load.end.depends_on(dropped);
            }
            None => {
                self.has_key = false;
                self.table.remove(&self.load);
            }
        }
        let _unwanted = self.outcome.take().map(|shared| shared.set(outcome));
    }
}

impl<K, V, E> Drop for Loader<K, V, E> {
    fn drop(&mut self) {
        if self.has_key {
            self.owner = Owner::Nobody;
            self.close(LoadOutcome::Dropped);
        }
    }
}
