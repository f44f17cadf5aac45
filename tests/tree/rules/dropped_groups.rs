//! Its owner waits for the groups that it dropped, or leaves that to the work around it.

use taskgroup::CancellationToken;
use tokio::sync::oneshot;

use super::inner_group::{InnerGroup, task_around};
use crate::support::*;
use crate::tree::every_kind::*;
use crate::tree::setup::{Setup, Work};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Waiter {
    Owner,
    WorkAround,
    Either,
    Nobody,
}

fn who_waits(kind: Kind, end: End) -> Waiter {
    match (kind, end) {
        (_, End::OwnerIsDropped) => Waiter::WorkAround,
        // It is cut in a task of its own, since the server may not be polling it.
        (Kind::StreamedBody, End::OwnTimeout | End::OwnerTimeout | End::ParentTimeout) => {
            Waiter::Nobody
        }
        (Kind::Attempt | Kind::Request | Kind::StreamedBody, _) => Waiter::WorkAround,
        // A restart follows these.
        (Kind::SupervisedRun, End::Fails | End::Panics | End::OwnTimeout) => Waiter::Owner,
        (Kind::SupervisedRun, _) => Waiter::Either,
        _ => Waiter::Owner,
    }
}

/// Work that is not asked to stop can only overrun its grace.
fn cuts_graces(kind: Kind, end: End) -> bool {
    kind.can_overrun(end) && !kind.is_asked_to_stop()
}

#[test]
fn a_dropped_group_keeps_its_graces_and_is_waited_for_however_the_work_ends() {
    let ends = |kind: Kind| {
        let ends = kind.ends().filter(move |&end| !cuts_graces(kind, end));
        ends.filter(move |&end| who_waits(kind, end) != Waiter::Nobody)
    };
    for_every_kind(ends, async |kind, end| {
        despite_stalls(async |timeout| {
            let (setup, waiter) = (Setup::ending(end, timeout), who_waits(kind, end));
            // An owner that waits for a stuck group, and should not, hangs.
            let inner = match waiter {
                Waiter::WorkAround => InnerGroup::stuck(),
                _ => InnerGroup::slow_to_stop(),
            };
            let (work, (tell, told)) = (inner.held_by(kind, &setup), oneshot::channel());
            let its = inner.clone();
            let around = Work::new(async move {
                _ = tell.send((kind.run(&setup, work).await, its.is_alive()));
                its.release();
                Ok(())
            });
            assert!(task_around(kind).run(&Setup::default(), around).await);
            let (has_waited, was_alive) = told.await.unwrap();
            if !has_waited || !inner.was_made() {
                return false;
            }
            assert!(
                waiter != Waiter::Owner || !was_alive,
                "the owner did not wait"
            );
            assert!(!inner.is_alive(), "the work around it did not wait");
            assert!(inner.has_finished(), "the grace was cut");
            true
        })
        .await;
    });
}

#[test]
fn an_owner_of_any_kind_that_is_dropped_is_waited_for_with_all_below_it() {
    let waits = |outer| who_waits(outer, End::Fails) == Waiter::Owner;
    let inner_kinds = |outer| kinds_inside(outer).filter(move |_| waits(outer));
    for_every_kind(inner_kinds, async |outer, Inside(kind)| {
        let (inner, setup) = (
            InnerGroup::slow_to_stop(),
            Setup::ending(End::OwnerIsDropped, HOUR),
        );
        let work = inner.held_by(kind, &setup);
        let around = Work::new(async move {
            kind.run(&setup, work).await;
            Err("boom")
        });
        assert!(outer.run(&Setup::default(), around).await);
        assert_eq!((inner.is_alive(), inner.has_finished()), (false, true));
    });
}

/// How the work ends, before or at its owner's deadline.
#[derive(Clone, Copy, Debug)]
struct LeavesABlockedThread(End);

impl Case for LeavesABlockedThread {
    fn needs_the_real_clock(self) -> bool {
        true
    }
}

#[test]
fn an_owner_with_a_deadline_gives_up_on_a_dropped_group_and_says_so() {
    let ends = |kind: Kind| {
        // A handle waits for as long as it takes, and a request's deadline is not its group's.
        let gives_up = kind.can(End::OwnerTimeout) && !kind.has_handle() && !kind.is_request();
        // A supervisor past its deadline does not restart, and so need not wait.
        let gives_up = gives_up && kind != Kind::SupervisedRun;
        let ends = [End::Succeeds, End::Fails, End::OwnerTimeout].into_iter();
        let ends = ends.filter(move |&end| gives_up && who_waits(kind, end) == Waiter::Owner);
        ends.map(LeavesABlockedThread)
    };
    for_every_kind(ends, async |kind, LeavesABlockedThread(end)| {
        despite_stalls(async |timeout| {
            let (mut setup, started) = (Setup::ending(end, timeout), CancellationToken::new());
            setup.owner_timeout = Some(timeout);
            let (_unblock, blocked) = std::sync::mpsc::channel::<()>();
            let (its, start, has_started) = (setup.clone(), started.clone(), started.clone());
            let work = Work::new(async move {
                let group: Group = Group::new();
                group.spawn_blocking(move |_| {
                    start.cancel();
                    blocked.recv().or(Ok(()))
                });
                has_started.cancelled().await;
                its.end_as(kind).await
            });
            let has_waited = kind.run(&setup, work).await;
            assert!(
                !has_waited || !started.is_cancelled(),
                "nothing is said to be running"
            );
            started.is_cancelled()
        })
        .await;
    });
}
