//! What a request allocates, and what it leaves behind.

use std::future::pending;

use futures::FutureExt;
use taskgroup::Ctx;
use tokio::task::yield_now;

use super::direct_calls::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_warm_request_allocates_only_its_context_and_the_extension() {
    let layer = layer(100);
    let handler = async || {
        yield_now().await;
        Answer::default()
    };
    for _ in 0..10 {
        call(&layer, handler()).await;
    }
    let (mut by_hand, layered) = (request(&[]), request(&[]));
    let start = heap::allocations();
    by_hand.extensions_mut().insert(Ctx::new());
    let expected = heap::allocations() - start;
    send(&layer, layered, handler()).await;
    assert_eq!(heap::allocations() - start, 2 * expected);
}

#[tokio::test(start_paused = true)]
async fn a_group_keeps_nothing_for_the_requests_that_have_ended() {
    let group: Group = builder().limit(1).build();
    let layer = layer(100).group(&group.spawner(), HOUR);
    let rounds = async |count| {
        for _ in 0..count {
            let (answered, left) = (call(&layer, ok_after(1)), call(&layer, pending()));
            assert_eq!(left.now_or_never(), None);
            assert_eq!(answered.await.0, 200);
            assert_eq!(call(&layer, pending()).await.0, 504);
        }
        heap::bytes()
    };
    let warm = rounds(100).await;
    let growth = rounds(2000).await - warm;
    assert!(growth < 2000, "{growth} bytes");
}
