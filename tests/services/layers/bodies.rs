//! The streaming layer, called without a server.

mod grpc;
mod nested;

use std::convert::Infallible;
use std::future::{pending, ready};
use std::io;
use std::pin::pin;
use std::sync::mpsc;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{HeaderMap, Response};
use futures::future::join_all;
use futures::{Stream, StreamExt, poll, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use taskgroup::{BoxError, Cancelled, Ctx, DeadlineBody, DeadlineLayer};
use tokio::runtime::Handle;
use tokio::spawn;
use tokio::task::yield_now;
use tokio::time::{Duration, Instant, sleep};
use tower::{Layer, ServiceExt, service_fn};

use super::direct_calls::*;
use crate::support::*;

/// The body that the layer makes of the handler's answer, and the request's context.
async fn respond(
    layer: &DeadlineLayer,
    answer: impl Future<Output = Response<Body>>,
) -> (DeadlineBody<Body>, Ctx) {
    let mut answer = Some(answer);
    let handler = service_fn(|_| {
        let answer = answer.take().unwrap();
        async {
            let mut answer = answer.await;
            answer.extensions_mut().insert(Ctx::current());
            Ok::<_, Infallible>(answer)
        }
    });
    let service = layer.clone().streaming().layer(handler);
    let (mut parts, body) = service.oneshot(request(&[])).await.unwrap().into_parts();
    (body, parts.extensions.remove().unwrap())
}

async fn open(layer: &DeadlineLayer, body: Body) -> (DeadlineBody<Body>, Ctx) {
    respond(layer, ready(Response::new(body))).await
}

fn chunks(chunks: impl Stream<Item = &'static str> + Send + 'static) -> Body {
    Body::from_stream(chunks.map(Ok::<_, Infallible>))
}

fn ticks(millis: u64) -> impl Stream<Item = &'static str> {
    stream::repeat(".").then(move |tick| async move {
        sleep(ms(millis)).await;
        tick
    })
}

/// An endless body that is always ready, and owns `guard`.
fn holding(guard: impl Send + 'static) -> Body {
    chunks(stream::repeat(".").inspect(move |_| _ = &guard))
}

/// Reads as a server does. Gives the data, and then the trailers or the error.
async fn read(mut body: DeadlineBody<Body>) -> (Vec<u8>, Result<Option<HeaderMap>, BoxError>) {
    let mut data = Vec::new();
    while !body.is_end_stream() {
        match body.frame().await.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(chunk))) => data.extend(chunk),
            Some(Ok(Err(trailers))) => return (data, Ok(trailers.into_trailers().ok())),
            Some(Err(error)) => return (data, Err(error)),
            None => break,
        }
    }
    (data, Ok(None))
}

/// Gives how many bytes came, and why no more did.
async fn read_until_cut(body: DeadlineBody<Body>) -> (usize, Cancelled) {
    let (data, end) = read(body).await;
    (data.len(), *end.unwrap_err().downcast().unwrap())
}

#[tokio::test(start_paused = true)]
async fn frames_trailers_and_errors_pass_through_and_end_the_request() {
    let group = Group::new();
    let layer = layer(100).group(&group.spawner(), HOUR);
    let trailers = request(&[("checksum", "7")]).headers().clone();
    let data = |text| Ok(Frame::data(Bytes::from_static(text)));
    for last in [Ok(Frame::trailers(trailers.clone())), Err("disk failed")] {
        let frames = stream::iter([data(b"a"), data(b""), data(b"bc"), last]);
        let (mut body, ctx) = open(&layer, Body::new(StreamBody::new(frames))).await;
        for expected in ["a", "", "bc"] {
            let frame = body.frame().await.unwrap().unwrap();
            assert_eq!(frame.into_data().unwrap(), expected);
            assert_eq!((group.len(), body.size_hint().upper()), (1, None));
        }
        match body.frame().await.unwrap() {
            Ok(frame) => assert_eq!(frame.into_trailers().unwrap(), trailers),
            Err(error) => assert_eq!(error.to_string(), "disk failed"),
        }
        assert_eq!(group.len(), 0);
        drop(body);
        assert!(!ctx.is_cancelled());
    }
    assert_eq!((group.counts().succeeded, group.counts().failed), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn size_hints_pass_through_and_a_body_that_has_given_its_length_is_complete() {
    let hints = |body: &DeadlineBody<Body>| (body.size_hint().exact(), body.is_end_stream());
    let group = Group::new();
    let layer = layer(100).group(&group.spawner(), HOUR);
    let (empty, ctx) = open(&layer, Body::empty()).await;
    assert_eq!((hints(&empty), group.len()), ((Some(0), true), 0));
    assert!(!ctx.is_cancelled());

    let (mut full, _) = open(&layer, Body::from("hello")).await;
    assert_eq!((hints(&full), group.len()), ((Some(5), false), 1));
    full.frame().await.unwrap().unwrap();
    assert_eq!((hints(&full), group.len()), ((Some(0), true), 0));

    let file = Response::builder().header("content-length", "1");
    let (mut file, ctx) = respond(&layer, ready(file.body(chunks(ticks(1))).unwrap())).await;
    file.frame().await.unwrap().unwrap();
    drop(file);
    assert!(!ctx.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn the_handler_and_the_body_share_one_deadline_and_a_frame_that_is_ready_then_wins() {
    let ((log, _guard), start) = (Log::start(), Instant::now());
    let answer = async {
        sleep(ms(40)).await;
        Response::new(chunks(ticks(20)))
    };
    let (body, ctx) = respond(&layer(100), answer).await;
    let (bytes, cause) = read_until_cut(body).await;
    assert_eq!((bytes, start.elapsed()), (3, ms(100)));
    assert!(cause.is_timeout() && ctx.cause().unwrap().is_timeout());
    log.assert_line_with(&["INFO", TIMED_OUT, "/users", "100ms", "failure=false"]);
    assert_eq!(log.count(TIMED_OUT), 1);
}

#[tokio::test(start_paused = true)]
async fn a_body_that_ends_or_fails_because_of_the_deadline_is_cut() {
    for fails in [false, true] {
        let (log, _guard) = Log::start();
        let last = stream::once(async move {
            let cause = Ctx::current().cancelled().await;
            fails.then(|| Err::<&str, _>(io::Error::from(cause)))
        });
        let (body, _) = open(&layer(100), Body::from_stream(last.filter_map(ready))).await;
        assert!(read_until_cut(body).await.1.is_timeout());
        log.assert_line_with(&[TIMED_OUT, &format!("replaced_failure={fails}")]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_answer_that_is_in_memory_is_still_sent() {
    let (log, _guard) = Log::start();
    for server_delay in [0, 50] {
        let late = async {
            sleep(ms(100)).await;
            Response::new(Body::from("hello"))
        };
        let (body, _) = respond(&layer(100), late).await;
        if server_delay > 0 {
            sleep(ms(server_delay)).await;
        }
        assert_eq!(body.size_hint().exact(), Some(5));
        assert_eq!(body.collect().await.unwrap().to_bytes(), "hello");
    }
    assert_eq!(log.count(TIMED_OUT), 0);
}

#[tokio::test(start_paused = true)]
async fn a_late_answer_whose_body_would_be_cut_is_refused_and_logged_once() {
    let ((log, _guard), group, alive) = (Log::start(), Group::new(), Alive::default());
    let handler = service_fn(async |_| {
        sleep(ms(100)).await;
        Ok::<_, Infallible>(Response::new(holding(alive.guard())))
    });
    let layer = layer(100).group(&group.spawner(), HOUR).streaming();
    let answer = layer.layer(handler).oneshot(request(&[])).await.unwrap();
    assert_eq!(answer.status(), 504);
    assert!(answer.body().is_end_stream());
    assert_eq!((log.count(TIMED_OUT), group.counts().failed), (1, 1));
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_error_of_a_cut_waits_until_the_server_has_had_time_to_send_the_head() {
    for (answered, expected) in [(0, 100), (99, 149)] {
        let (start, alive) = (Instant::now(), Alive::default());
        let guard = alive.guard();
        let answer = async {
            sleep(ms(answered)).await;
            Response::new(chunks(stream::pending().inspect(move |_| _ = &guard)))
        };
        let (body, _) = respond(&layer(100), answer).await;
        let reader = spawn(async move { (read_until_cut(body).await.1, start.elapsed()) });
        tokio::time::sleep_until(start + ms(101)).await;
        assert_eq!(alive.count(), 0);
        let (cause, elapsed) = reader.await.unwrap();
        assert_eq!((cause.is_timeout(), elapsed), (true, ms(expected)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_has_given_its_length_is_not_cut_while_the_server_sends_the_last_of_it() {
    let ((log, _guard), group) = (Log::start(), Group::new());
    let layer = layer(100).group(&group.spawner(), HOUR);
    for rest in [stream::empty().boxed(), stream::pending().boxed()] {
        let file = Response::builder().header("content-length", "2");
        let file = file.body(chunks(stream::iter(["ab"]).chain(rest)));
        let (mut file, _) = respond(&layer, ready(file.unwrap())).await;
        file.frame().await.unwrap().unwrap();
        sleep(ms(200)).await;
        assert!(group.tasks().is_empty() && read(file).await.1.is_ok());
    }
    assert_eq!((log.count(TIMED_OUT), group.counts().succeeded), (0, 2));
}

#[tokio::test(start_paused = true)]
async fn a_last_frame_that_is_ready_wins_if_the_server_is_the_first_to_notice_the_deadline() {
    let file = Response::builder().header("content-length", "2");
    let file = file.body(chunks(stream::iter(["a", "b"]))).unwrap();
    let (mut file, _) = respond(&layer(100), ready(file)).await;
    file.frame().await.unwrap().unwrap();
    _ = poll!(pin!(tokio::time::advance(ms(200))));
    let (data, end) = read(file).await;
    assert_eq!((data, end.is_ok()), (b"b".into(), true));
}

#[tokio::test]
async fn the_clock_cuts_a_body_that_is_always_ready_while_the_timers_are_stalled() {
    let (body, _) = open(&layer(200), holding(())).await;
    let read = poll!(pin!(read_until_cut(body)));
    assert!(matches!(read, std::task::Poll::Ready((_, cause)) if cause.is_timeout()));
}

#[tokio::test(start_paused = true)]
async fn dropping_a_body_cancels_its_context_which_is_current_in_its_polls_and_destructor() {
    let (report, causes) = mpsc::channel();
    let guard = on_drop(move || report.send(Ctx::current().cause()).unwrap());
    let checked = ticks(10).inspect(move |_| {
        let _ = &guard;
        assert_eq!(Ctx::current().remaining(), Some(ms(90)));
    });
    let (mut body, ctx) = open(&layer(100), chunks(checked)).await;
    body.frame().await.unwrap().unwrap();
    drop(body);
    let cause = ctx.cause().unwrap();
    assert_eq!(cause.reason(), Some("the request was dropped"));
    assert_eq!(causes.try_recv().unwrap(), Some(cause));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_nobody_polls_is_dropped_in_time_and_no_task_watches_it() {
    let _log = Log::start();
    for (timeout, grace, shutdown, expected) in [
        (100, HOUR, HOUR, 100),
        (1000, ms(100), HOUR, 110),
        (1000, Duration::MAX, ms(50), 60),
    ] {
        let (group, start) = (Group::new(), Instant::now());
        let layer = layer(timeout).group(&group.spawner(), grace);
        let (report, dropped) = mpsc::channel();
        let guard = on_drop(move || report.send(Ctx::current().cause()).unwrap());
        let (mut body, _) = open(&layer, holding(guard)).await;
        body.frame().await.unwrap().unwrap();
        sleep(ms(10)).await;
        group.cancel();
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
        let stopped = group.shutdown(shutdown).await;
        assert!(stopped.err().is_none_or(|it| it.still_running().is_empty()));
        assert_eq!(start.elapsed(), ms(expected));
        let cause = dropped.try_recv().unwrap().unwrap();
        assert_eq!(cause.is_timeout(), timeout == expected);
        assert_eq!(read_until_cut(body).await, (0, cause));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_is_not_dropped_by_the_caller_of_cancel() {
    let (group, alive) = (Group::new(), Alive::default());
    let layer = layer(100).group(&group.spawner(), ms(0));
    let _unpolled = open(&layer, holding(alive.guard())).await;
    group.cancel();
    assert_eq!(alive.count(), 1);
    group.shutdown(HOUR).await.unwrap();
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_body_does_not_fire_its_groups_token_before_the_groups_beside_it_have_stopped() {
    let parent = Ctx::new();
    let [requests, beside]: [Group; 2] = [(); 2].map(|()| builder().parent(&parent).build());
    let layer = layer(100).group(&requests.spawner(), HOUR);
    let _unpolled = open(&layer, holding(())).await;
    // On one thread, the order of the wake-ups is the order in which the two tasks run.
    let (token, alive) = (requests.ctx().token().clone(), Alive::default());
    beside.spawn(hold(alive.guard()));
    let watcher = spawn(async move {
        token.cancelled().await;
        alive.count()
    });
    sleep(ms(1)).await;
    parent.cancel();
    assert_eq!(watcher.await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_body_has_the_rest_of_its_handlers_grace() {
    for (frames, is_whole) in [(2, true), (3, true), (4, false)] {
        let ((log, _guard), group) = (Log::start(), Group::new());
        let layer = layer(1000).group(&group.spawner(), ms(100));
        let answer = async {
            group.cancel();
            yield_now().await;
            sleep(ms(40)).await;
            Response::new(chunks(ticks(20).take(frames)))
        };
        let (body, ctx) = respond(&layer, answer).await;
        let (data, end) = read(body).await;
        assert_eq!((data.len(), end.is_ok()), (frames.min(3), is_whole));
        assert_eq!(ctx.is_cancelled(), !is_whole);
        assert_eq!(log.count("overran its grace"), usize::from(!is_whole));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_keeps_its_slot_and_the_group_waits_for_what_it_drops() {
    let _log = Log::start();
    let (group, inner): (Group, Group) = (builder().limit(1).build(), Group::new());
    let layer = layer(100).group(&group.spawner(), HOUR);
    inner.spawn_graceful(HOUR, |_| after(500, Ok(())));
    let start = Instant::now();
    let _unpolled = open(&layer, holding(inner)).await;
    sleep(ms(50)).await;
    // The body is cut at 100 ms, and the group that it drops keeps its slot until 500 ms.
    assert_eq!(call(&layer, ok_after(1)).await, (504, 100));
    sleep(ms(300)).await;
    assert_eq!(call(&layer, ok_after(1)).await, (200, 51));
    group.wait().await.unwrap();
    assert_eq!(start.elapsed(), ms(501));
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_body_or_its_destructor_ends_the_request() {
    let ((log, _guard), group) = (Log::start(), Group::new());
    let layer = layer(100).group(&group.spawner(), HOUR);
    let panicking = || chunks(stream::poll_fn(|_| panic!("bang")));
    let (body, ctx) = open(&layer, panicking()).await;
    assert!(spawn(read(body)).await.unwrap_err().is_panic());
    assert!(ctx.is_cancelled() && group.tasks().is_empty());

    for body in [panicking(), holding(Bomb)] {
        let (body, _) = open(&layer, body).await;
        sleep(ms(200)).await;
        assert!(group.tasks().is_empty() && read_until_cut(body).await.1.is_timeout());
    }
    assert_eq!(log.count("bang"), 2);
}

#[tokio::test(start_paused = true)]
async fn bodies_leave_no_memory_behind_however_they_end() {
    let group = Group::new();
    let layer = layer(100).group(&group.spawner(), HOUR);
    let rounds = async |count| {
        for _ in 0..count {
            drop(open(&layer, holding(())).await);
            assert!(read(open(&layer, "hello".into()).await.0).await.1.is_ok());
            read_until_cut(open(&layer, chunks(ticks(70))).await.0).await;
        }
        heap::bytes()
    };
    let warm = rounds(100).await;
    let growth = rounds(1000).await - warm;
    assert!(growth < 2000, "{growth} bytes");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_busy_workers_no_body_outlives_a_stop_that_races_its_reader() {
    for round in 0..100 {
        let (group, alive) = (Group::new(), Alive::default());
        let layer = DeadlineLayer::new(HOUR).group(&group.spawner(), ms(round % 3));
        let mut readers = Vec::new();
        for reader in 0..9 {
            let (mut body, _) = open(&layer, holding(alive.guard())).await;
            readers.push(spawn(async move {
                for _ in 0..[round, 1, u64::MAX][reader % 3] {
                    if body.frame().await.expect("it looked complete").is_err() {
                        return;
                    }
                    tokio::task::coop::consume_budget().await;
                }
                if reader % 3 == 1 {
                    pending::<()>().await;
                }
            }));
        }
        unless_hung(group.shutdown(HOUR)).await.unwrap();
        assert_eq!(alive.count(), 0);
        readers.iter().skip(1).step_by(3).for_each(|it| it.abort());
        for ended in unless_hung(join_all(readers)).await {
            assert!(!ended.is_err_and(|error| error.is_panic()));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_body_of_an_answer_to_head_is_still_cut_if_an_outer_layer_reads_it() {
    let handler = tower::service_fn(async |_| Done::Ok(hyper::Response::new(chunks(ticks(70)))));
    let service = tower::Layer::layer(&layer(100).streaming(), handler);
    let request = hyper::Request::head("/").body(()).unwrap();
    let response = tower::ServiceExt::oneshot(service, request).await.unwrap();
    assert!(
        http_body_util::BodyExt::collect(response.into_body())
            .await
            .is_err()
    );
}
