//! Its grace bounds what is below it.

use std::sync::Arc;

use taskgroup::Ctx;
use tokio::sync::oneshot;

use super::inner_group::InnerGroup;
use crate::support::*;
use crate::tree::every_kind::*;
use crate::tree::setup::{Setup, Work};

/// What the work is doing with its inner group when the grace runs out.
#[derive(Clone, Copy, Debug)]
enum Use {
    Holds,
    HasDropped,
    /// The group has the work's context as its parent.
    Awaits,
}

const USES: [Use; 3] = [Use::Holds, Use::HasDropped, Use::Awaits];

impl Case for Use {}
impl Case for (End, Use) {}

/// Work that makes `inner`, brings the end of `setup` about, and never ends.
fn overrunning(inner: &Arc<InnerGroup>, its_use: Use, setup: &Setup) -> Work {
    let (inner, setup) = (inner.clone(), setup.clone());
    Work::new(async move {
        let group = inner.make(builder().parent(Ctx::current())).await;
        match its_use {
            Use::Holds => {}
            Use::HasDropped => drop(group),
            Use::Awaits => _ = futures::join!(group.wait(), setup.come_to_the_end()),
        }
        setup.come_to_the_end().await
    })
}

async fn assert_an_overrun_cuts_graces(kind: Kind, end: End, its_use: Use) {
    despite_stalls(async |timeout| {
        let (inner, mut setup) = (InnerGroup::stuck(), Setup::ending(end, timeout));
        setup.grace = ms(5);
        let has_waited = kind.run(&setup, overrunning(&inner, its_use, &setup)).await;
        assert!(!has_waited || !inner.is_alive(), "the owner did not wait");
        has_waited && inner.was_made()
    })
    .await;
}

#[test]
fn work_that_overruns_its_grace_has_the_graces_of_its_groups_cut() {
    let cases = |kind: Kind| {
        let ends = kind.ends().filter(move |&end| kind.can_overrun(end));
        ends.flat_map(|end| USES.map(|its_use| (end, its_use)))
    };
    for_every_kind(cases, async |kind, (end, its_use)| {
        assert_an_overrun_cuts_graces(kind, end, its_use).await;
    });
}

#[test]
fn an_overrun_cuts_the_graces_below_work_of_any_kind() {
    let uses = |kind: Kind| USES.into_iter().filter(move |_| !kind.is_local());
    for_every_kind(uses, async |kind, its_use| {
        let has_grace = |outer: &&Kind| outer.can_overrun(End::OwnerIsCancelled);
        for outer in KINDS.iter().filter(has_grace) {
            despite_stalls(async |_| {
                let mut setup = Setup::ending(End::OwnerIsCancelled, HOUR);
                setup.grace = ms(5);
                let inner = InnerGroup::stuck();
                let work = overrunning(&inner, its_use, &setup);
                let around = Work::new(async move {
                    kind.run(&Setup::default(), work).await;
                    unreachable!("the work never ends")
                });
                let has_waited = outer.run(&setup, around).await;
                assert!(!has_waited || !inner.is_alive(), "{outer:?} did not wait");
                has_waited
            })
            .await;
        }
    });
}

#[test]
fn an_overrun_leaves_the_graces_below_a_sibling_alone() {
    on_both_flavours(async || {
        let (group, cut, kept) = (Group::new(), InnerGroup::stuck(), InnerGroup::stuck());
        for (inner, grace) in [(cut.clone(), ms(5)), (kept.clone(), HOUR)] {
            let (ready, is_ready) = oneshot::channel();
            group.spawn_graceful(grace, move |ctx| async move {
                let _group = inner.make(builder()).await;
                _ = ready.send(());
                match grace {
                    HOUR => {
                        _ = ctx.cancelled().await;
                        Ok(())
                    }
                    _ => hold(()).await,
                }
            });
            is_ready.await.unwrap();
        }
        group.cancel();
        let release = async {
            while cut.is_alive() {
                tokio::time::sleep(ms(1)).await;
            }
            kept.release();
        };
        tokio::join!(group.wait(), release).0.unwrap_err();
        assert_eq!((cut.has_finished(), kept.has_finished()), (false, true));
    });
}
