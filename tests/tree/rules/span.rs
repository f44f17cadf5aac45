//! It runs in the span in which it was spawned.

use std::sync::{Arc, Mutex};

use futures::FutureExt;
use tokio::task::yield_now;
use tracing::{Span, info_span};

use crate::support::*;
use crate::tree::every_kind::*;
use crate::tree::setup::{Setup, Work};

type Names = Vec<Option<&'static str>>;

/// The current span in the work's closure, in a later poll, and in its destructor.
async fn spans_seen(kind: Kind, end: End, span: impl FnOnce() -> Span) -> Names {
    subscribe_globally();
    let (seen, mut setup) = (Arc::new(Mutex::new(Vec::new())), Setup::ending(end, HOUR));
    (setup.span, setup.grace) = (span(), ms(1));
    let (notes, its, alive) = (seen.clone(), setup.clone(), Alive::default());
    let guard = alive.guard();
    let look = move || {
        let name = Span::current().metadata().map(|span| span.name());
        notes.lock().unwrap().push(name);
    };
    let work = Work::from_closure(move || {
        look();
        let work = async move {
            let _last = on_drop(|| (look(), drop(guard)).0);
            yield_now().await;
            look();
            its.end_as(kind).await
        };
        work.boxed()
    });
    kind.run(&setup, work).await;
    until(|| alive.count() == 0).await;
    seen.lock().unwrap().clone()
}

#[test]
fn work_runs_in_the_span_in_which_it_was_spawned() {
    for_every_kind(once, async |kind, ()| {
        let seen = spans_seen(kind, End::Succeeds, || info_span!("spawn")).await;
        assert_eq!(seen, [Some("spawn"); 3]);
    });
}

#[test]
fn work_that_was_spawned_in_no_span_has_none() {
    for_every_kind(once, async |kind, ()| {
        assert_eq!(spans_seen(kind, End::Succeeds, Span::none).await, [None; 3]);
    });
}

#[test]
fn work_that_is_stopped_is_dropped_in_its_span() {
    let ends = |kind: Kind| {
        let ends = [
            End::OwnerIsCancelled,
            End::IsCancelledAlone,
            End::SiblingEndsAll,
        ];
        (ends.into_iter().chain([End::OwnerIsDropped])).filter(move |&end| kind.can(end))
    };
    for_every_kind(ends, async |kind, end| {
        let seen = spans_seen(kind, end, || info_span!("spawn")).await;
        assert_eq!(seen[2], Some("spawn"));
    });
}
