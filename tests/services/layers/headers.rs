//! The timeout headers, as the server layer reads them and the client layer writes them.

use std::convert::Infallible;
use std::future::ready;

use axum::http::HeaderMap;
use taskgroup::{Ctx, DeadlineLayer, PropagateDeadlineLayer};
use tokio::time::{Duration, sleep};
use tower::{Layer, ServiceExt, service_fn};

use super::direct_calls::*;
use crate::support::*;

const GRPC: &str = "grpc-timeout";
const MS: &str = "x-timeout-ms";
const LARGEST: u64 = 99_999_999;

/// The time that a handler has, or else the status of the refusal.
async fn read(longest: Duration, headers: &[(&str, &str)]) -> Result<Option<Duration>, u16> {
    let (layer, mut left) = (DeadlineLayer::new(longest).header(MILLIS), None);
    let answer = send(&layer, request(headers), async {
        left = Some(Ctx::current().remaining());
        status(200)
    });
    let status = answer.await.status().as_u16();
    left.ok_or(status)
}

/// The headers that a client sends under `ctx`.
async fn write(ctx: Ctx, headers: &[(&str, &str)]) -> HeaderMap {
    let inner = service_fn(|request| ready(Ok::<_, Infallible>(request)));
    let client = PropagateDeadlineLayer::new().header(MILLIS).layer(inner);
    let sent = ctx.scope(client.oneshot(request(headers))).await;
    sent.unwrap().headers().clone()
}

fn values<'a>(headers: &'a HeaderMap, name: &str) -> Vec<&'a str> {
    let values = headers.get_all(name).iter();
    values.map(|value| value.to_str().unwrap()).collect()
}

fn within(timeout: Duration) -> Ctx {
    Ctx::new().with_timeout(timeout)
}

#[tokio::test(start_paused = true)]
async fn every_unit_of_grpc_timeout_is_read() {
    for (value, timeout) in [
        ("1n", Duration::from_nanos(1)),
        ("99999999n", Duration::from_nanos(LARGEST)),
        ("1u", Duration::from_micros(1)),
        ("99999999u", Duration::from_micros(LARGEST)),
        ("1m", ms(1)),
        ("99999999m", ms(LARGEST)),
        ("00000007m", ms(7)),
        ("172800000m", HOUR * 48),
        ("1S", ms(1000)),
        ("99999999S", Duration::from_secs(LARGEST)),
        ("1M", ms(60_000)),
        ("1H", HOUR),
        ("876000H", HOUR * 876_000),
    ] {
        let read = read(Duration::MAX, &[(GRPC, value)]).await;
        assert_eq!(read, Ok(Some(timeout)), "{value}");
    }
    for zero in ["0n", "0u", "0m", "0S", "0M", "00000000H"] {
        assert_eq!(read(HOUR, &[(GRPC, zero)]).await, Err(504));
    }
}

#[tokio::test(start_paused = true)]
async fn a_huge_value_lengthens_nothing() {
    let nines = "9".repeat(10_000);
    let nanos = format!("{nines}n");
    for header in [
        (GRPC, &*nanos),
        (GRPC, "99999999M"),
        (GRPC, "99999999H"),
        (MS, "18446744073709551615"),
        (MS, "18446744073709551616"),
        (MS, &nines),
    ] {
        assert_eq!(read(HOUR, &[header]).await, Ok(Some(HOUR)));
        assert_eq!(read(Duration::MAX, &[header]).await, Ok(None));
    }
}

#[tokio::test(start_paused = true)]
async fn the_shortest_of_all_the_values_counts() {
    for (headers, millis) in [
        (&[][..], 100),
        (&[(MS, "101"), (GRPC, "1S")], 100),
        (&[(MS, "0030"), (GRPC, "40m")], 30),
        (&[(MS, "50"), (GRPC, "40m")], 40),
        (&[(MS, "50"), (MS, "20"), (MS, "60")], 20),
        (&[(GRPC, "1H"), (GRPC, "10000u"), (GRPC, "50m")], 10),
        (&[(MS, "50, 30"), (MS, "60,70")], 30),
        (&[(GRPC, "1H, 20m,\t30m")], 20),
        (&[(MS, " 49.7\t"), (GRPC, " 50m ")], 49),
        (&[("x-other-timeout-ms", "1")], 100),
    ] {
        assert_eq!(read(ms(100), headers).await, Ok(Some(ms(millis))));
    }
    let unnamed = DeadlineLayer::new(HOUR);
    let answer = send(&unnamed, request(&[(MS, "soon")]), ok_after(1));
    assert_eq!(answer.await.status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_malformed_value_is_refused_and_its_header_is_logged() {
    let (log, _guard) = Log::start();
    let grpc = [
        "", "m", "5", "5s", "5h", "5ms", "5 m", "-5m", "+5m", "1.5S", "1e3m", "5µ", "５m", "5m, 6",
    ];
    let millis = [
        "", " ", "5m", "-5", "+5", "1.", ".5", "1.5.0", "1e3", "0x10", "５", "5é", "5 6", "5,",
    ];
    for (name, good, values) in [(GRPC, "5m", &grpc[..]), (MS, "5", &millis)] {
        for &bad in values {
            for headers in [&[(name, bad)][..], &[(name, good), (name, bad)]] {
                assert_eq!(read(HOUR, headers).await, Err(400), "{headers:?}");
            }
        }
        log.assert_line_with(&["DEBUG", "malformed", &format!("header={name:?}")]);
    }
    let grpc = request(&[("content-type", "application/grpc"), (GRPC, "5s")]);
    let answer = send(&layer(100), grpc, must_not_start()).await;
    assert_eq!(answer.headers()["grpc-status"], "3");
}

#[tokio::test(start_paused = true)]
async fn the_time_left_is_rounded_down_in_the_unit_that_tonic_would_choose() {
    let (nano, second) = (Duration::from_nanos(1), ms(1000));
    for (left, grpc, millis) in [
        (nano, "1n", "1"),
        (ms(2) - nano, "1999999n", "1"),
        (ms(100) - nano, "99999999n", "99"),
        (ms(100), "100000u", "100"),
        (second * 100 - nano, "99999999u", "99999"),
        (second * 100, "100000m", "100000"),
        (second * 100_000 - nano, "99999999m", "99999999"),
        (second * 100_000, "100000S", "100000000"),
        (second * 100_000_000 - nano, "99999999S", "99999999999"),
        (second * 100_000_000, "1666666M", "100000000000"),
        (HOUR * 876_000, "52560000M", "3153600000000"),
    ] {
        let sent = write(within(left), &[]).await;
        assert_eq!([values(&sent, GRPC), values(&sent, MS)], [[grpc], [millis]]);
        let mut tonics = tonic::Request::new(());
        tonics.set_timeout(left);
        assert_eq!(tonics.metadata().get(GRPC).unwrap(), grpc);
        let read = read(Duration::MAX, &[(GRPC, grpc)]).await.unwrap().unwrap();
        assert!(read <= left && left - read <= left / 100_000, "{grpc}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_has_passed_is_sent_as_the_least_time_that_is_not_zero() {
    let ctx = within(ms(5));
    sleep(ms(10)).await;
    let sent = write(ctx, &[]).await;
    assert_eq!([values(&sent, GRPC), values(&sent, MS)], [["1n"], ["1"]]);
}

#[tokio::test(start_paused = true)]
async fn the_client_keeps_a_shorter_value_and_replaces_any_other() {
    for (name, before, after) in [
        (GRPC, &["1S"][..], "1S"),
        (GRPC, &["0H"], "1n"),
        (GRPC, &["1H, 7m"], "7m"),
        (GRPC, &["123456789n"], "123456u"),
        (GRPC, &["3S"], "2000000u"),
        (GRPC, &["99999999H"], "2000000u"),
        (GRPC, &["1H", "7m", "1S"], "7m"),
        (GRPC, &["", "5µ"], "2000000u"),
        (GRPC, &["soon", "1S"], "1S"),
        (MS, &["1999"], "1999"),
        (MS, &["0"], "1"),
        (MS, &["500, 299.7"], "299"),
        (MS, &["2001"], "2000"),
        (MS, &["99999999999999999999999"], "2000"),
        (MS, &["5000", "7", "900"], "7"),
        (MS, &["", "５", "-1"], "2000"),
    ] {
        let headers = Vec::from_iter(before.iter().map(|&value| (name, value)));
        let sent = write(within(ms(2000)), &headers).await;
        assert_eq!(values(&sent, name), [after], "{before:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_deadline_the_client_changes_nothing() {
    for headers in [&[][..], &[(GRPC, "1H"), (GRPC, "soon"), (MS, "5")]] {
        assert_eq!(
            &write(Ctx::new(), headers).await,
            request(headers).headers()
        );
    }
}
