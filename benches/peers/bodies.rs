//! A response body of many small frames. Times are for one frame.

use std::convert::Infallible;
use std::hint::black_box;
use std::pin::pin;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{Request, Response};
use futures::{StreamExt, stream};
use http_body_util::BodyExt;
use taskgroup::{DeadlineLayer, TaskGroup};
use tower::{Layer, ServiceExt, service_fn};

use crate::{LIMIT, Workload, per_operation, workload};

const FRAMES: usize = 20_000;

/// Every frame is ready at once, so that only the cost of passing it on is measured.
async fn handler(_: Request<()>) -> Result<Response<Body>, Infallible> {
    let frames = stream::repeat(Bytes::from_static(&[b'x'; 64])).take(FRAMES);
    Ok(Response::new(Body::from_stream(
        frames.map(Ok::<_, Infallible>),
    )))
}

async fn read<B: HttpBody>(answer: impl Future<Output = Result<Response<B>, Infallible>>) -> f64 {
    per_operation(FRAMES, async {
        let (mut body, mut frames) = (pin!(answer.await.unwrap().into_body()), 0);
        while let Some(Ok(frame)) = body.frame().await {
            black_box(frame);
            frames += 1;
        }
        assert_eq!(frames, FRAMES);
    })
    .await
}

async fn in_a_request() -> f64 {
    let group: TaskGroup = TaskGroup::new();
    let layer = DeadlineLayer::new(LIMIT).group(&group.spawner(), LIMIT);
    let service = layer.streaming().layer(service_fn(handler));
    read(service.oneshot(Request::new(()))).await
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("A body's frame of 64 bytes, with a deadline and a group": in_a_request(),
            "the bare body": read(handler(Request::new(())))),
    ]
}
