//! tonic's server and client, alone and in a chain of services.

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use taskgroup::{Ctx, DeadlineLayer};
use tokio::spawn;
use tokio::task::JoinHandle;
use tonic::Code;
use tonic_health::ServingStatus;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::health_reporter;

use super::direct_calls::*;
use super::servers::*;
use crate::support::*;

#[tokio::test]
async fn a_tonic_client_understands_each_of_the_layers_answers() {
    let _log = Log::start();
    let (group, (hop, mut visits)) = (Group::new(), Hop::new(None));
    let layer = DeadlineLayer::new(HOUR).header(MILLIS);
    let layer = layer.group(&group.spawner(), ms(10));
    let client = grpc_client(serve_grpc(layer, HealthServer::new(hop)).await).await;

    let hung = spawn(check(client.clone()));
    let visit = visits.recv().await.unwrap();
    skip(HOUR).await;
    let status = hung.await.unwrap().unwrap_err();
    assert_eq!(status.code(), Code::DeadlineExceeded);
    assert_eq!(status.message(), "the deadline passed");
    assert!(visit.ended().await.cause().unwrap().is_timeout());

    for name in ["grpc-timeout", "x-timeout-ms"] {
        let mut request = tonic::Request::new(HealthCheckRequest::default());
        request.metadata_mut().insert(name, "soon".parse().unwrap());
        let status = client.clone().check(request).await.unwrap_err();
        assert_eq!(status.code(), Code::InvalidArgument);
    }

    let hung = spawn(check(client.clone()));
    let _visit = visits.recv().await.unwrap();
    assert_eq!(
        group.tasks()[0].name(),
        Some("POST /grpc.health.v1.Health/Check")
    );
    group.shutdown(HOUR).await.unwrap();
    assert_eq!(hung.await.unwrap().unwrap_err().code(), Code::Unavailable);
    assert_eq!(check(client).await.unwrap_err().code(), Code::Unavailable);
}

/// The client is not tonic's, whose own timer would hide the server's answer.
#[tokio::test]
async fn the_layer_answers_before_the_timer_of_tonics_server() {
    let (hop, _visits) = Hop::new(None);
    let url = serve_grpc(DeadlineLayer::new(HOUR), HealthServer::new(hop)).await;
    let client = http_client();
    for timeout in ["0n", "1n", "999u", "1m", "20m"].repeat(4) {
        let empty_message = vec![0; 5];
        let request = (client.post(format!("{url}/grpc.health.v1.Health/Check")))
            .header("content-type", "application/grpc+proto")
            .header("grpc-timeout", timeout)
            .body(empty_message);
        let answer = request.send().await.unwrap();
        assert_eq!(answer.headers()["grpc-status"], "4", "{timeout}");
    }
}

#[tokio::test]
async fn tonics_channel_keeps_the_propagated_deadline_itself() {
    let (hop, mut visits) = Hop::new(None);
    let url = serve_grpc(DeadlineLayer::new(HOUR * 2), HealthServer::new(hop)).await;
    let call = check(grpc_client(url).await);
    let call = spawn(Ctx::new().with_timeout(HOUR).scope(call));
    let visit = visits.recv().await.unwrap();
    assert!(visit.time_left < HOUR);
    skip(HOUR).await;
    assert_eq!(call.await.unwrap().unwrap_err().code(), Code::Cancelled);
    assert!(visit.ended().await.cause().unwrap().is_timeout());
}

#[tokio::test]
async fn a_grpc_stream_goes_on_past_the_deadline() {
    let (reporter, service) = health_reporter();
    let url = serve_grpc(DeadlineLayer::new(ms(600_000)), service).await;
    let mut client = grpc_client(url).await;
    let watch = client.watch(HealthCheckRequest::default()).await;
    let mut updates = watch.unwrap().into_inner();
    let first = updates.message().await.unwrap().unwrap();
    skip(HOUR).await;
    reporter
        .set_service_status("", ServingStatus::NotServing)
        .await;
    assert_ne!(updates.message().await.unwrap().unwrap(), first);
}

/// Sends a request with an hour's timeout to an axum server, which calls a tonic server, which
/// calls another. Returns once the last of them is at work.
async fn through_three_services() -> (JoinHandle<StatusCode>, Vec<Visit>) {
    let layer = DeadlineLayer::new(HOUR * 24).header(MILLIS);
    let (mut next, mut reports) = (None, Vec::new());
    for _ in 0..2 {
        let (hop, visits) = Hop::new(next);
        next = Some(grpc_client(serve_grpc(layer.clone(), HealthServer::new(hop)).await).await);
        reports.push(visits);
    }
    let (first, visits) = Hop::new(next);
    reports.push(visits);
    let handler = async move || match first.handle().await {
        Ok(_) => StatusCode::OK,
        Err(_) => StatusCode::BAD_GATEWAY,
    };
    let url = serve_http(Router::new().route("/", get(handler)).layer(layer)).await;

    let request = http_client().get(url).header(MILLIS, "3600000");
    let answer = spawn(async { request.send().await.unwrap().status() });
    let mut visits = Vec::new();
    for reports in reports.iter_mut().rev() {
        visits.push(reports.recv().await.unwrap());
    }
    (answer, visits)
}

#[tokio::test]
async fn a_deadline_is_shorter_at_each_hop_and_stops_the_work_everywhere() {
    let (answer, visits) = through_three_services().await;
    let left = Vec::from_iter(visits.iter().map(|visit| visit.time_left));
    let expected_order = [HOUR, left[0], left[1], left[2], HOUR / 2];
    assert!(expected_order.is_sorted_by(|a, b| a > b), "{left:?}");
    assert!(visits.iter().all(|visit| !visit.ctx.is_cancelled()));
    skip(HOUR).await;
    assert_eq!(answer.await.unwrap(), 504);
    for visit in visits {
        assert!(visit.ended().await.cause().unwrap().is_timeout());
    }
}

#[tokio::test]
async fn the_work_stops_everywhere_when_the_first_client_leaves() {
    let (answer, visits) = through_three_services().await;
    answer.abort();
    for visit in visits {
        let cause = visit.ended().await.cause().unwrap();
        assert_eq!(cause.reason(), Some("the request was dropped"));
    }
}
