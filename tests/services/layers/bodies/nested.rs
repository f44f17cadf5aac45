//! A streaming layer inside another, or inside a group's task.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;

use super::*;

/// The body that `outer` and `inner` make of the handler's answer.
async fn open_nested(
    outer: &DeadlineLayer,
    inner: &DeadlineLayer,
    answer: Response<Body>,
) -> DeadlineBody<Body> {
    let answer = async {
        let mut answer = Some(answer);
        let handler = service_fn(|_| ready(Ok::<_, Infallible>(answer.take().unwrap())));
        let service = inner.clone().streaming().layer(handler);
        service.oneshot(request(&[])).await.unwrap().map(Body::new)
    };
    respond(outer, answer).await.0
}

/// A body that is never ready, and owns a group whose task ends 500 ms from now.
fn owning_a_slow_group() -> Body {
    let owned = Group::new();
    owned.spawn_graceful(HOUR, |_| after(500, Ok(())));
    chunks(stream::pending().inspect(move |_| _ = &owned))
}

#[tokio::test(start_paused = true)]
async fn the_outer_group_waits_for_what_the_inner_layers_cut_drops() {
    let ((_log, _guard), group, start) = (Log::start(), Group::new(), Instant::now());
    let outer = layer(10_000).group(&group.spawner(), HOUR);
    let body = open_nested(&outer, &layer(100), Response::new(owning_a_slow_group())).await;
    sleep(ms(200)).await;
    assert!(read(body).await.1.is_err());
    group.shutdown(HOUR).await.unwrap();
    assert_eq!(start.elapsed(), ms(500));
}

#[tokio::test(start_paused = true)]
async fn so_does_the_group_of_a_task_that_holds_the_body() {
    let ((_log, _guard), group, start) = (Log::start(), Group::new(), Instant::now());
    group.spawn(async {
        let _unpolled = open(&layer(100), owning_a_slow_group()).await;
        after(200, Ok(())).await
    });
    group.wait().await.unwrap();
    assert_eq!(start.elapsed(), ms(500));
}

#[tokio::test(start_paused = true)]
async fn a_task_can_return_a_body_to_whoever_waits_for_it() {
    let (group, start) = (Group::new(), Instant::now());
    group.spawn(async { Ok(open(&layer(100), "hello".into()).await.0) });
    let body = group.wait().await.unwrap().remove(0);
    assert_eq!(
        (read(body).await.0, start.elapsed()),
        (b"hello".into(), ms(0))
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_outer_group_waits_for_a_body_that_another_worker_is_dropping() {
    let (group, has_begun) = (Group::new(), Arc::new(AtomicBool::new(false)));
    let (outer, (go_on, told)) = (
        DeadlineLayer::new(HOUR).group(&group.spawner(), HOUR),
        mpsc::channel::<()>(),
    );
    let begun = Arc::clone(&has_begun);
    let slow = on_drop(move || {
        begun.store(true, SeqCst);
        _ = told.recv();
    });
    let endless = DeadlineLayer::new(HOUR);
    let inner_group = Group::new();
    let inner = endless.group(&inner_group.spawner(), ms(0));
    let body = open_nested(&outer, &inner, Response::new(holding(slow))).await;
    inner_group.cancel();
    until(|| has_begun.load(SeqCst)).await;
    drop(body);
    let mut stopped = pin!(group.shutdown(HOUR));
    assert!(matches!(poll!(&mut stopped), Poll::Pending));
    drop(go_on);
    stopped.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_body_that_is_cut_is_logged_once_and_has_failed_for_both_layers() {
    for (outer, inner) in [(100, 500), (500, 100), (100, 100)] {
        for (kind, delay) in [
            ("text/plain", 0),
            ("application/grpc", 0),
            ("text/plain", 900),
        ] {
            let ((log, _guard), group) = (Log::start(), Group::new());
            let outer = layer(outer).group(&group.spawner(), HOUR);
            let answer = Response::builder().header("content-type", kind);
            let answer = answer.body(chunks(stream::pending())).unwrap();
            let body = open_nested(&outer, &layer(inner), answer).await;
            sleep(ms(delay)).await;
            _ = read(body).await;
            assert_eq!((log.count(TIMED_OUT), group.counts().failed), (1, 1));
        }
    }
}
