use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use axum::{Router, http::StatusCode, response::Redirect, routing::get};
use taskgroup::Spawner;
use tokio::{net::TcpSocket, process::Command, sync::Barrier, time::sleep};

use super::commands::{Run, assert_help_shows, example, in_harness, run, serve};

/// With a deadline that no load on the machine can reach. A later flag overrides it.
fn health_check() -> Command {
    let mut command = example("health_check");
    command.args(["--timeout-ms", "3600000"]);
    command
}

/// The URLs of a healthy, a slow, a failing and a hung service.
async fn services(background: &Spawner) -> [String; 4] {
    let app = Router::new()
        .route("/healthy", get(StatusCode::OK))
        .route("/slow", get(|| sleep(Duration::from_millis(300))))
        .route("/failing", get(StatusCode::INTERNAL_SERVER_ERROR))
        .route("/hung", get(pending::<()>));
    let url = serve(background, app).await;
    ["healthy", "slow", "failing", "hung"].map(|path| format!("{url}{path}"))
}

/// A proxy that answers everything itself, with a status that no service here gives.
async fn proxy(background: &Spawner) -> String {
    serve(
        background,
        Router::new().fallback(async || StatusCode::ACCEPTED),
    )
    .await
}

/// Not a loopback address, yet it can reach nothing but the same server.
fn elsewhere(url: &str) -> String {
    url.replace("127.0.0.1", "0.0.0.0")
}

/// One column of the table, without its heading.
fn column(run: &Run, index: usize) -> Vec<&str> {
    let rows = run.stdout.lines().skip(1).take_while(|row| !row.is_empty());
    rows.map(|row| {
        let mut cells = row
            .split("  ")
            .map(str::trim)
            .filter(|cell| !cell.is_empty());
        cells.nth(index).unwrap_or_else(|| panic!("{run:?}"))
    })
    .collect()
}

#[track_caller]
fn assert_outcomes(run: &Run, code: i32, outcomes: &[&str]) {
    assert_eq!(
        (run.code, &*column(run, 1)),
        (Some(code), outcomes),
        "{run:?}"
    );
}

#[tokio::test]
async fn with_no_urls_it_checks_its_own_services_and_then_fails_fast() {
    let run = run(&mut example("health_check")).await;
    assert_eq!(run.code, Some(0), "{run:?}");
    let names: Vec<_> = column(&run, 0)
        .iter()
        .map(|url| url.rsplit('/').next().unwrap())
        .collect();
    assert_eq!(names, ["healthy", "slow", "failing", "hung"]);
    assert_eq!(column(&run, 1)[3], "timed out");
    let (_, errors) = run.stdout.split_once("Failing fast").unwrap();
    let has_line = |task, text| {
        errors
            .lines()
            .any(|line| line.contains(task) && line.contains(text))
    };
    assert!(
        has_line("/failing", "500") && has_line("/hung", "cancelled"),
        "{run:?}"
    );
}

#[tokio::test]
async fn healthy_services_exit_0_with_rows_in_the_order_given() {
    in_harness(async |background| {
        let [healthy, slow, ..] = services(&background).await;
        let run = run(health_check().args([&slow, &healthy])).await;
        assert_outcomes(&run, 0, &["200 OK", "200 OK"]);
        assert_eq!(column(&run, 0), [slow, healthy]);
    })
    .await;
}

#[tokio::test]
async fn a_failing_service_exits_1_and_the_others_are_still_checked() {
    in_harness(async |background| {
        let [_, slow, failing, _] = services(&background).await;
        let run = run(health_check().args([failing, slow])).await;
        assert_outcomes(&run, 1, &["500 Internal Server Error", "200 OK"]);
    })
    .await;
}

#[tokio::test]
#[cfg_attr(
    not(target_os = "linux"),
    ignore = "a bound port may not refuse at once"
)]
async fn a_refused_connection_is_shown_in_its_row() {
    // Bound but not listening: it refuses, and nobody else can take the port.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let run = run(health_check().arg(format!("http://{}/", socket.local_addr().unwrap()))).await;
    assert_eq!(run.code, Some(1), "{run:?}");
    assert!(column(&run, 1)[0].contains("refused"), "{run:?}");
}

#[tokio::test]
async fn a_hung_service_times_out_even_with_a_timeout_of_zero() {
    in_harness(async |background| {
        let [.., hung] = services(&background).await;
        for millis in ["50", "0"] {
            let run = run(health_check().args(["--timeout-ms", millis, &hung])).await;
            assert_outcomes(&run, 1, &["timed out"]);
        }
    })
    .await;
}

#[tokio::test]
async fn a_check_that_never_started_shows_no_time() {
    in_harness(async |background| {
        let [healthy, .., hung] = services(&background).await;
        let run =
            run(health_check().args(["--timeout-ms", "100", "--limit", "1", &hung, &healthy]))
                .await;
        assert_outcomes(&run, 1, &["timed out", "timed out"]);
        assert_eq!(column(&run, 2)[1], "not started");
    })
    .await;
}

#[tokio::test]
async fn a_check_that_started_late_shows_only_its_own_time() {
    in_harness(async |background| {
        let [_, slow, _, hung] = services(&background).await;
        let mut command = health_check();
        let start = Instant::now();
        let run = run(command.args(["--timeout-ms", "600", "--limit", "1", &slow, &hung])).await;
        assert_eq!(column(&run, 1)[1], "timed out");
        // They ran one after the other, so their times fit in the run's, however slow that was.
        let times = column(&run, 2)
            .into_iter()
            .filter(|time| *time != "not started");
        let total: u128 = times
            .map(|time| time.trim_end_matches(" ms").parse::<u128>().unwrap())
            .sum();
        assert!(total <= start.elapsed().as_millis(), "{run:?}");
    })
    .await;
}

#[tokio::test]
async fn the_limit_is_reached_and_never_passed() {
    in_harness(async |background| {
        let shared = Arc::new((Barrier::new(3), AtomicUsize::new(0), AtomicUsize::new(0)));
        let state = Arc::clone(&shared);
        let in_threes = get(move || async move {
            let (barrier, active, peak) = &*state;
            peak.fetch_max(active.fetch_add(1, SeqCst) + 1, SeqCst);
            barrier.wait().await;
            // Gives a request beyond the limit time to show itself.
            sleep(Duration::from_millis(50)).await;
            active.fetch_sub(1, SeqCst);
        });
        let url = serve(&background, Router::new().route("/", in_threes)).await;
        let run = run(health_check().args(["--limit", "3"]).args([&url; 9])).await;
        assert_outcomes(&run, 0, &["200 OK"; 9]);
        assert_eq!(shared.2.load(SeqCst), 3);
    })
    .await;
}

#[tokio::test]
async fn a_malformed_argument_is_named_and_exits_2() {
    let cases: [&[&str]; 8] = [
        &["--verbose"],
        &["--limit"],
        &["--limit", "0"],
        &["--limit", "many"],
        &["--timeout-ms", "-1"],
        &["--timeout-ms", "99999999999999999999"],
        &["not a url"],
        &["file:///absent"],
    ];
    for args in cases {
        let run = run(health_check().args(args)).await;
        assert_eq!((run.code, &*run.stdout), (Some(2), ""), "{run:?}");
        let message = run.stderr.lines().next().unwrap();
        assert!(args.iter().all(|arg| message.contains(arg)), "{run:?}");
    }
}

#[cfg(unix)]
#[tokio::test]
async fn an_argument_that_is_not_utf8_is_named_and_exits_2() {
    for before in [&[][..], &["--limit"]] {
        let run = run(health_check()
            .args(before)
            .arg(crate::examples::commands::not_utf8("odd")))
        .await;
        assert_eq!(run.code, Some(2), "{run:?}");
        assert!(run.stderr.contains("odd"), "{run:?}");
    }
}

#[tokio::test]
async fn the_proxy_is_used_for_other_hosts_but_not_for_loopback() {
    in_harness(async |background| {
        let ([healthy, ..], proxy) = (services(&background).await, proxy(&background).await);
        let urls = [
            elsewhere(&healthy),
            healthy.replace("127.0.0.1", "localhost"),
            healthy,
        ];
        for name in ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"] {
            let run = run(health_check().env(name, &proxy).args(&urls)).await;
            assert_outcomes(&run, 0, &["202 Accepted", "200 OK", "200 OK"]);
        }
    })
    .await;
}

#[tokio::test]
async fn a_redirect_from_loopback_to_another_host_uses_the_proxy() {
    in_harness(async |background| {
        let [healthy, ..] = services(&background).await;
        let redirect = get(Redirect::temporary(&elsewhere(&healthy)));
        let url = serve(&background, Router::new().route("/", redirect)).await;
        let run = run(health_check()
            .env("http_proxy", proxy(&background).await)
            .arg(url))
        .await;
        assert_outcomes(&run, 0, &["202 Accepted"]);
    })
    .await;
}

#[tokio::test]
#[cfg_attr(windows, ignore = "cannot connect to 0.0.0.0")]
async fn hosts_listed_in_no_proxy_are_reached_directly() {
    in_harness(async |background| {
        let [healthy, ..] = services(&background).await;
        let settings = [
            ("http_proxy", &*proxy(&background).await),
            ("no_proxy", "0.0.0.0"),
        ];
        let run = run(health_check()
            .envs(settings)
            .args([elsewhere(&healthy), healthy]))
        .await;
        assert_outcomes(&run, 0, &["200 OK", "200 OK"]);
    })
    .await;
}

#[tokio::test]
async fn https_is_tunnelled_through_its_own_proxy() {
    in_harness(async |background| {
        let [healthy, ..] = services(&background).await;
        let (asked, mut requests) = tokio::sync::mpsc::unbounded_channel();
        let refuse = move |method: axum::http::Method| async move {
            asked.send(method).unwrap();
            StatusCode::FORBIDDEN
        };
        let tunnel = serve(&background, Router::new().fallback(refuse)).await;
        let settings = [
            ("https_proxy", tunnel),
            ("http_proxy", proxy(&background).await),
        ];
        let url = elsewhere(&healthy).replace("http:", "https:");
        let run = run(health_check().envs(settings).arg(url)).await;
        assert_eq!(run.code, Some(1), "{run:?}");
        assert_eq!(requests.try_recv().unwrap(), "CONNECT");
    })
    .await;
}

#[tokio::test]
async fn help_shows_each_flag_and_its_default() {
    let words = ["--timeout-ms", "2000", "--limit", "16", "[URL]..."];
    assert_help_shows("health_check", &words).await;
}
