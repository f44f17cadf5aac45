//! What a `WaitGroup`'s spawned members tell `tracing`.

use taskgroup::WaitGroup;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_member_that_panics_is_logged_before_the_wait_ends() {
    let (log, _guard) = Log::start();
    let members = WaitGroup::new();
    drop(members.spawn(async { panic!("in its poll") }));
    members.spawn(hold::<()>(Bomb)).unwrap().abort();
    members.spawn(hold::<()>(())).unwrap().abort();
    drop(members.spawn(async { Done::<()>::Err("its own business") }));
    members.wait().await;
    log.assert_line_with(&["ERROR", "member panicked", "in its poll", file!()]);
    log.assert_line_with(&["ERROR", "member panicked", "bang", file!()]);
    assert_eq!(log.count("ERROR"), 2);
}

#[tokio::test(start_paused = true)]
async fn a_members_handle_still_gets_the_panics_own_payload() {
    let _log = Log::start();
    let members = WaitGroup::new();
    let polled = members
        .spawn(async { std::panic::panic_any(7_u8) })
        .unwrap();
    let payload = polled.await.unwrap_err().into_panic();
    assert_eq!(payload.downcast_ref(), Some(&7_u8));
    let dropped = members.spawn(hold::<()>(Bomb)).unwrap();
    dropped.abort();
    let payload = dropped.await.unwrap_err().into_panic();
    assert_eq!(payload.downcast_ref(), Some(&"bang"));
}

#[tokio::test(start_paused = true)]
async fn a_member_runs_in_its_spawners_span() {
    let _log = Log::start();
    let (members, span) = (WaitGroup::new(), tracing::info_span!("request"));
    let member = span.in_scope(|| members.spawn(async { tracing::Span::current().id() }));
    assert_eq!(member.unwrap().await.unwrap(), span.id());
}
