#[path = "../../examples/dashboard/service/mod.rs"]
mod service;
#[cfg(unix)]
mod signals;
#[path = "../../examples/dashboard/tree.rs"]
mod tree;

use std::future::pending;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::http::Version;
use axum::routing::{MethodRouter, get};
use axum::{Router, http::HeaderMap, http::StatusCode};
use futures::StreamExt;
use service::{BackEnds, NEWEST_FIRST_AFTER, PAGES_AT_ONCE, TIMEOUT_HEADER};
use taskgroup::{Lifecycle, Spawner, WaitGroup};
use tokio::time::sleep;

use super::commands::{PATIENCE, assert_help_shows, example, in_harness, in_time, run, serve};
use crate::support::websocket;

const AN_HOUR: &str = "3600000";

fn client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

async fn back_end(background: &Spawner, handler: MethodRouter) -> String {
    serve(background, Router::new().route("/", handler)).await
}

struct Dashboard {
    client: reqwest::Client,
    url: String,
}

impl Dashboard {
    async fn over(background: &Spawner, user: MethodRouter, stats: MethodRouter) -> Self {
        let back_ends = BackEnds {
            client: client(),
            user: back_end(background, user).await,
            posts: back_end(background, get("posts")).await,
            stats: back_end(background, stats).await,
        };
        let (started, url) = tokio::sync::oneshot::channel();
        background.spawn_graceful(PATIENCE, async |ctx| {
            let run = Lifecycle::new().run(ctx.cancelled(), async |stages| {
                _ = started.send(service::start(&stages, back_ends).await?);
                Ok(())
            });
            Ok(run.await?)
        });
        Self::at(url.await.unwrap())
    }

    fn at(url: String) -> Self {
        let client = client();
        Self { client, url }
    }

    async fn get(&self, timeout: Option<&str>) -> (u16, String) {
        let mut request = self.client.get(&self.url);
        if let Some(timeout) = timeout {
            request = request.header(TIMEOUT_HEADER, timeout.as_bytes());
        }
        let response = in_time(request.send()).await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }
}

/// The timeout that each call to a back end carried, and when it came.
#[derive(Clone, Default)]
struct Calls(Arc<Mutex<Vec<(u128, Instant)>>>);

impl Calls {
    /// A back end that hangs on its first `hangs` calls.
    fn back_end(&self, hangs: usize, answer: &'static str) -> MethodRouter {
        let calls = self.clone();
        get(move |headers: HeaderMap| async move {
            let millis = headers[TIMEOUT_HEADER].to_str().unwrap().parse().unwrap();
            calls.0.lock().unwrap().push((millis, Instant::now()));
            if calls.0.lock().unwrap().len() <= hangs {
                pending::<()>().await;
            }
            answer
        })
    }

    /// Checks that each call got `budget` less no more than the time spent, and gives the least.
    #[track_caller]
    fn assert_within(&self, budget: u128, start: Instant) -> Option<u128> {
        let calls = self.0.lock().unwrap();
        for (millis, arrival) in calls.iter() {
            let least = budget.saturating_sub((*arrival - start).as_millis() + 1);
            assert!((least..=budget).contains(millis), "{millis} of {budget} ms");
        }
        calls.iter().map(|(millis, _)| *millis).min()
    }
}

#[tokio::test]
async fn a_hung_call_is_hedged_and_each_call_is_told_the_time_that_remains() {
    in_harness(async |background| {
        let (user, stats) = (Calls::default(), Calls::default());
        let page = Dashboard::over(
            &background,
            user.back_end(0, "user"),
            stats.back_end(1, "stats"),
        )
        .await;
        let start = Instant::now();
        assert_eq!(
            page.get(Some(AN_HOUR)).await,
            (200, "user; posts; stats".into())
        );
        assert!(user.assert_within(3_600_000, start).is_some());
        // The second attempt comes after the hedging delay, which it must not be promised again.
        assert!(stats.assert_within(3_600_000, start).unwrap() <= 3_600_000 - 50);
    })
    .await;
}

#[tokio::test]
async fn without_the_header_the_timeout_is_one_second() {
    in_harness(async |background| {
        let user = Calls::default();
        let page =
            Dashboard::over(&background, user.back_end(usize::MAX, "user"), get("stats")).await;
        let start = Instant::now();
        assert_eq!(page.get(None).await.0, 504);
        assert!(start.elapsed().as_millis() >= 1000);
        user.assert_within(1000, start);
    })
    .await;
}

#[tokio::test]
async fn a_hung_back_end_is_a_504_that_reveals_nothing() {
    in_harness(async |background| {
        let page = Dashboard::over(&background, get(pending::<()>), get("stats")).await;
        assert_eq!(page.get(Some("50")).await, (504, String::new()));
        assert_eq!(page.get(Some("0")).await.0, 504);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_504_does_not_depend_on_who_sees_the_deadline_first_when_only_the_hedged_call_hangs() {
    in_harness(async |background| {
        let page = Dashboard::over(&background, get("user"), get(pending::<()>)).await;
        for _ in 0..20 {
            let requests = (0..5).map(|_| page.get(Some("20")));
            for (status, body) in futures::future::join_all(requests).await {
                assert_eq!(status, 504, "{body}");
            }
        }
    })
    .await;
}

#[tokio::test]
async fn a_failing_back_end_is_a_502_without_waiting_for_the_rest() {
    in_harness(async |background| {
        let (failing, hung) = (get(StatusCode::NOT_FOUND), get(pending::<()>));
        for (user, stats) in [(failing.clone(), hung.clone()), (hung, failing)] {
            let (status, body) = Dashboard::over(&background, user, stats)
                .await
                .get(Some(AN_HOUR))
                .await;
            assert_eq!(status, 502);
            assert_eq!(body, "a back end answered 404 Not Found");
        }
    })
    .await;
}

#[tokio::test]
async fn a_bad_header_is_a_400_and_calls_nobody() {
    in_harness(async |background| {
        let user = Calls::default();
        let page = Dashboard::over(&background, user.back_end(0, "user"), get("stats")).await;
        for value in ["", "soon", "-1", "1.5", "é", "99999999999999999999"] {
            let (status, body) = page.get(Some(value)).await;
            assert_eq!(status, 400, "{value:?}");
            assert!(body.contains(TIMEOUT_HEADER), "{body}");
        }
        assert!(user.0.lock().unwrap().is_empty());
    })
    .await;
}

#[tokio::test]
async fn the_longest_timeout_is_served() {
    in_harness(async |background| {
        let page = Dashboard::over(&background, get("user"), get("stats")).await;
        assert_eq!(page.get(Some(&u64::MAX.to_string())).await.0, 200);
    })
    .await;
}

#[tokio::test]
async fn the_calls_stop_when_the_client_goes_away() {
    in_harness(async |background| {
        let calls = WaitGroup::new();
        let (arrived, mut arrivals) = tokio::sync::mpsc::unbounded_channel();
        let hung = |name: &'static str| {
            let (calls, arrived) = (calls.clone(), arrived.clone());
            get(move || async move {
                let _call = calls.add().unwrap();
                arrived.send(name).unwrap();
                pending::<()>().await
            })
        };
        let page = Dashboard::over(&background, hung("user"), hung("stats")).await;
        let both_called = async {
            let first = arrivals.recv().await;
            while arrivals.recv().await == first {}
        };
        tokio::select! {
            response = page.get(Some(AN_HOUR)) => panic!("answered: {response:?}"),
            () = both_called => assert!(calls.len() >= 2),
        }
        calls.wait().await;
    })
    .await;
}

async fn until(is_so: impl Fn() -> bool) {
    while !is_so() {
        sleep(Duration::from_millis(5)).await;
    }
}

#[tokio::test]
async fn under_overload_a_free_slot_answers_the_newest_request_and_a_websocket_takes_none() {
    const A_MINUTE: u128 = 60_000;
    in_harness(async |background| {
        let user = Calls::default();
        let back_ends = BackEnds {
            client: client(),
            user: back_end(&background, user.back_end(PAGES_AT_ONCE, "user")).await,
            posts: back_end(&background, get("posts")).await,
            stats: back_end(&background, get("stats")).await,
        };
        let run = Lifecycle::new().run(pending::<()>(), async |stages| {
            let page = Dashboard::at(service::start(&stages, back_ends).await?);
            let mut socket =
                websocket::connect(&format!("{}socket", page.url), Version::HTTP_11).await;
            assert_eq!(socket.next().await.unwrap()?, "0 views".into());
            let send = |millis: u128| {
                let request = page.client.get(&page.url);
                tokio::spawn(request.header(TIMEOUT_HEADER, millis.to_string()).send())
            };
            let shows = |text| {
                let tree = stages.snapshot().to_string();
                tree.lines()
                    .any(|line| line.contains(r#"stage "requests""#) && line.contains(text))
            };

            let hung = Vec::from_iter((0..PAGES_AT_ONCE).map(|_| send(60 * A_MINUTE)));
            until(|| user.0.lock().unwrap().len() == PAGES_AT_ONCE).await;
            let oldest = send(60 * A_MINUTE);
            until(|| shows("1 queued")).await;
            sleep(2 * NEWEST_FIRST_AFTER).await;
            let newest = send(A_MINUTE);
            until(|| shows("2 queued")).await;

            hung[0].abort();
            assert_eq!(newest.await??.status(), 200);
            assert_eq!(oldest.await??.status(), 200);
            let (first_to_start, _) = user.0.lock().unwrap()[PAGES_AT_ONCE];
            assert!(first_to_start <= A_MINUTE, "the oldest went first");

            hung.iter().for_each(|request| request.abort());
            stages.stopping().cancel();
            Ok(())
        });
        run.await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn the_tree_shows_a_handler_that_hangs_two_groups_down() {
    in_harness(async |background| {
        let back_ends = BackEnds {
            client: client(),
            user: back_end(&background, get("user")).await,
            posts: back_end(&background, get("posts")).await,
            stats: back_end(&background, get(pending::<()>)).await,
        };
        let run = Lifecycle::new().run(pending::<()>(), async |stages| {
            let page = Dashboard::at(service::start(&stages, back_ends).await? + "?key=secret");
            let tree = Dashboard::at(tree::serve(stages.clone())?);
            let until_hung = async {
                loop {
                    let (_, text) = tree.get(None).await;
                    if text.contains("1 running, 2 succeeded") && text.contains("3 running") {
                        return text;
                    }
                }
            };
            let text = tokio::select! {
                response = page.get(Some(AN_HOUR)) => panic!("answered: {response:?}"),
                text = until_hung => text,
            };
            let expected = [
                r#"├─ stage "requests": 1 running"#,
                r#"│  └─ request "GET /": "#,
                r#"│     └─ in-place try_join "page": "#,
                r#"│        └─ in-place hedge "stats": "#,
            ];
            let mut lines = text.lines().skip_while(|line| !line.contains("requests"));
            assert!(
                expected
                    .iter()
                    .all(|start| lines.next().unwrap().starts_with(start)),
                "{text}"
            );
            assert!(!text.contains("secret"), "{text}");
            stages.stopping().cancel();
            Ok(())
        });
        run.await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn it_prints_where_it_serves_the_tree_as_plain_text() {
    use tokio::io::{AsyncBufReadExt, BufReader};

    let mut command = example("dashboard");
    command.arg("--serve").stdout(std::process::Stdio::piped());
    let mut server = command.spawn().unwrap();
    let mut lines = BufReader::new(server.stdout.take().unwrap()).lines();
    let mut next_url = async || {
        let line = in_time(lines.next_line()).await.unwrap().unwrap();
        line.rsplit(' ').next().unwrap().to_owned()
    };
    let (page, tree) = (next_url().await, next_url().await);
    assert!(
        tree != page && tree.starts_with("http://127.0.0.1:"),
        "{tree}"
    );
    let response = in_time(client().get(tree).send()).await.unwrap();
    assert_eq!(
        response.headers()["content-type"],
        "text/plain; charset=utf-8"
    );
    let text = response.text().await.unwrap();
    assert!(
        text.starts_with("service") && text.contains(r#"task "saver""#),
        "{text}"
    );
}

#[tokio::test]
async fn by_default_it_prints_three_requests_to_itself() {
    let run = run(&mut example("dashboard")).await;
    assert_eq!(run.code, Some(0), "{run:?}");
    let lines: Vec<_> = run.stdout.lines().collect();
    let [first, second, hurried] = lines[..] else {
        panic!("{run:?}")
    };
    // A busy machine may miss any deadline.
    for line in [first, second] {
        assert!(
            line.ends_with("200 OK: Ada; 3 posts; 42 views") || line.contains(": 504"),
            "{run:?}"
        );
    }
    assert!(hurried.starts_with("within 10 ms: "), "{run:?}");
}

#[tokio::test]
async fn help_lists_the_flags() {
    assert_help_shows("dashboard", &["--serve", "--verbose"]).await;
}

#[tokio::test]
async fn verbose_logs_the_parts_as_they_stop() {
    let run = run(example("dashboard").arg("--verbose")).await;
    assert_eq!(run.code, Some(0), "{run:?}");
    let names = run.stderr.split("name=\"").skip(1);
    let names = Vec::from_iter(names.filter_map(|rest| rest.split('"').next()));
    assert_eq!(
        names,
        ["http", "requests", "sockets", "jobs", "store"],
        "{run:?}"
    );
}

#[tokio::test]
async fn it_is_ready_until_the_stop_begins() {
    in_harness(async |_| {
        let (client, none) = (client(), String::new);
        let back_ends = BackEnds {
            client: client.clone(),
            user: none(),
            posts: none(),
            stats: none(),
        };
        let run = Lifecycle::new().run(pending::<()>(), async |stages| {
            let url = service::start(&stages, back_ends).await? + "ready";
            assert_eq!(client.get(&url).send().await?.status(), 200);
            stages.on_stop("probe", PATIENCE, async move {
                assert_eq!(client.get(&url).send().await?.status(), 503);
                Ok(())
            });
            stages.stopping().cancel();
            Ok(())
        });
        run.await.unwrap();
    })
    .await;
}

#[cfg(unix)]
mod unix {
    use std::process::Stdio;

    use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpStream;
    use tokio::process::Command;

    use super::*;
    use crate::examples::commands::{not_utf8, send_signal};

    async fn first_line(from: impl AsyncRead + Unpin) -> String {
        let mut lines = BufReader::new(from).lines();
        in_time(lines.next_line())
            .await
            .unwrap()
            .expect("it exited")
    }

    #[tokio::test]
    async fn an_unknown_argument_is_named_and_exits_2() {
        for args in [
            vec!["--odd".into()],
            vec![not_utf8("odd")],
            vec!["--serve".into(), "odd".into()],
        ] {
            let run = run(example("dashboard").args(args)).await;
            assert_eq!(run.code, Some(2), "{run:?}");
            assert!(run.stderr.contains("odd"), "{run:?}");
        }
    }

    #[tokio::test]
    async fn a_request_in_flight_is_answered_after_sigterm_or_sigint() {
        for signal in ["TERM", "INT"] {
            let mut command = example("dashboard");
            command.arg("--serve").env("TOKIO_WORKER_THREADS", "1");
            let mut server = command
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap();
            let line = first_line(server.stdout.as_mut().unwrap()).await;
            let url = line.strip_prefix("serving on ").unwrap().to_owned();

            // Holding back the last line keeps the request in flight for as long as we like.
            let address = url.trim_start_matches("http://").trim_end_matches('/');
            let mut stream = TcpStream::connect(address).await.unwrap();
            let head =
                format!("GET / HTTP/1.1\r\nhost: {address}\r\n{TIMEOUT_HEADER}: {AN_HOUR}\r\n");
            stream.write_all(head.as_bytes()).await.unwrap();
            // Once its only worker has answered a later request, it has begun to read ours.
            assert_eq!(Dashboard::at(url.clone()).get(Some(AN_HOUR)).await.0, 200);

            send_signal(signal, &server).await;
            assert_eq!(
                first_line(server.stderr.as_mut().unwrap()).await,
                "shutting down"
            );
            stream.write_all(b"\r\n").await.unwrap();
            let mut response = String::new();
            in_time(stream.read_to_string(&mut response)).await.unwrap();
            assert!(response.starts_with("HTTP/1.1 200"), "{response:?}");
            assert!(response.ends_with("Ada; 3 posts; 42 views"), "{response:?}");
            assert_eq!(in_time(server.wait()).await.unwrap().code(), Some(0));
        }
    }

    #[tokio::test]
    async fn a_signal_sent_as_soon_as_the_address_is_printed_is_handled() {
        for signal in ["TERM", "INT"].repeat(10) {
            let mut command = example("dashboard");
            let mut server = command
                .arg("--serve")
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
            // A shell that is already waiting on the pipe signals sooner than a new process could.
            let kill = format!("read line && kill -{signal} {}", server.id().unwrap());
            let address: Stdio = server.stdout.take().unwrap().try_into().unwrap();
            let killer = run(Command::new("sh").args(["-c", &kill]).stdin(address)).await;
            assert_eq!(killer.code, Some(0), "{killer:?}");
            let status = in_time(server.wait()).await.unwrap();
            assert_eq!(status.code(), Some(0), "{status}");
        }
    }
}
