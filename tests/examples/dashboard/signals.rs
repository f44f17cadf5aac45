//! Real signals to a real process. The process is this test binary, running the example's service
//! over back ends that the test controls.

use std::env;
use std::future::pending;
use std::process::Stdio;
use std::time::Duration;

use axum::http::Version;
use axum::routing::{MethodRouter, get};
use futures::StreamExt;
use futures::future::join_all;
use taskgroup::{Lifecycle, Spawner, shutdown_signal};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio_tungstenite::tungstenite::Message;

use super::service::{self, BackEnds, TIMEOUT_HEADER};
use super::{AN_HOUR, Dashboard, back_end, client};
use crate::examples::commands::{in_harness, in_time, run, send_signal};
use crate::support::websocket;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "the other tests here run it, as their service's process"]
async fn process() -> anyhow::Result<()> {
    let (Ok(user), Ok(others)) = (env::var("USER_URL"), env::var("OTHERS_URL")) else {
        return Ok(());
    };
    let back_ends = BackEnds {
        client: client(),
        user,
        posts: others.clone(),
        stats: others,
    };
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let mut lifecycle = Lifecycle::new();
    if let Ok(millis) = env::var("STOP_TIMEOUT_MS") {
        lifecycle = lifecycle.stop_timeout(Duration::from_millis(millis.parse()?));
    }
    let signal = shutdown_signal()?;
    if env::var_os("SIGNAL_BEFORE_RUN").is_some() {
        let kill = format!("kill -TERM {}", std::process::id());
        run(Command::new("sh").args(["-c", &kill])).await;
    }
    let run = lifecycle.run(signal, async |stages| {
        println!("serving on {}", service::start(&stages, back_ends).await?);
        if env::var_os("START_HANGS").is_some() {
            pending::<()>().await;
        }
        Ok(())
    });
    Ok(run.await?)
}

struct Process {
    child: Child,
    url: String,
}

impl Process {
    async fn start(background: &Spawner, user: MethodRouter, settings: &[(&str, &str)]) -> Self {
        let mut child = Command::new(env::current_exe().unwrap())
            .args(["examples::dashboard::signals::process", "--exact"])
            .args(["--ignored", "--nocapture"])
            .env("USER_URL", back_end(background, user).await)
            .env("OTHERS_URL", back_end(background, get("ok")).await)
            .envs(settings.iter().copied())
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        let url = loop {
            let line = in_time(lines.next_line()).await.unwrap();
            if let Some((_, url)) = line.expect("it exited").split_once("serving on ") {
                break url.to_owned();
            }
        };
        Self { child, url }
    }

    /// Returns the exit code and the log.
    async fn end(self) -> (Option<i32>, String) {
        let output = in_time(self.child.wait_with_output()).await.unwrap();
        (
            output.status.code(),
            String::from_utf8(output.stderr).unwrap(),
        )
    }
}

/// A back end that counts its calls, and answers each after `delay`.
fn counting(delay: Duration) -> (MethodRouter, watch::Receiver<usize>) {
    let (count, calls) = watch::channel(0);
    let handler = get(async move || {
        count.send_modify(|calls| *calls += 1);
        tokio::time::sleep(delay).await;
        "user"
    });
    (handler, calls)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sigterm_under_load_loses_no_request_that_had_begun_and_closes_the_store_last() {
    in_harness(async |background| {
        const CONNECTIONS: usize = 64;
        const MOST_REQUESTS_EACH: usize = 200;
        let (user, mut begun) = counting(Duration::from_millis(50));
        let process = Process::start(&background, user, &[]).await;
        let (client, url) = (client(), process.url.clone());
        let load = (0..CONNECTIONS).map(async |_| {
            for answered in 0..MOST_REQUESTS_EACH {
                let request = client.get(&url).header(TIMEOUT_HEADER, AN_HOUR);
                let Ok(response) = request.send().await else {
                    return answered;
                };
                assert_eq!(response.text().await.unwrap(), "user; ok; ok");
            }
            panic!("the server never stopped");
        });
        let stop = async {
            _ = begun.wait_for(|&calls| calls >= 3 * CONNECTIONS).await;
            send_signal("TERM", &process.child).await;
            process.end().await
        };
        let (answered, (code, log)) = tokio::join!(join_all(load), stop);

        let answered: usize = answered.into_iter().sum();
        assert_eq!((code, answered), (Some(0), *begun.borrow()), "{log}");
        let closed = format!("store closed saved={answered} unsaved=0");
        assert!(log.contains(&closed), "{answered} answers: {log}");
        assert!(!log.contains("ERROR") && !log.contains("WARN"), "{log}");
    })
    .await;
}

#[tokio::test]
async fn sigterm_ends_an_event_stream_and_a_websocket_cleanly() {
    in_harness(async |background| {
        let process = Process::start(&background, get("user"), &[]).await;
        let page = Dashboard::at(process.url.clone());
        assert_eq!(page.get(Some(AN_HOUR)).await.0, 200);
        let events = page.client.get(format!("{}events", page.url));
        let mut events = events.send().await.unwrap();
        let first = events.chunk().await.unwrap().unwrap();
        assert!(first.starts_with(b"data: 1 views\n\n"), "{first:?}");
        let url = page.url.replace("http", "ws") + "socket";
        let (mut socket, _) = tokio_tungstenite::connect_async(&url).await.unwrap();
        assert_eq!(socket.next().await.unwrap().unwrap(), "1 views".into());
        drop(tokio_tungstenite::connect_async(&url).await.unwrap());

        send_signal("TERM", &process.child).await;
        events.text().await.unwrap();
        let last = socket.collect::<Vec<_>>().await.pop();
        assert!(
            matches!(last, Some(Ok(Message::Close(Some(_))))),
            "{last:?}"
        );
        let (code, log) = process.end().await;
        assert_eq!(code, Some(0), "{log}");
        assert!(!log.contains("ERROR") && !log.contains("WARN"), "{log}");
    })
    .await;
}

#[tokio::test]
async fn sigterm_ends_a_websocket_over_http2_cleanly() {
    in_harness(async |background| {
        let process = Process::start(&background, get("user"), &[]).await;
        let url = format!("{}socket", process.url);
        let mut socket = websocket::connect(&url, Version::HTTP_2).await;
        assert_eq!(socket.next().await.unwrap().unwrap(), "0 views".into());

        send_signal("TERM", &process.child).await;
        while !socket.next().await.unwrap().unwrap().is_close() {}
        drop(socket);
        let (code, log) = process.end().await;
        assert_eq!(code, Some(0), "{log}");
        assert!(!log.contains("ERROR") && !log.contains("WARN"), "{log}");
    })
    .await;
}

/// Sends SIGTERM while a handler hangs, and returns the log.
async fn stop_with_a_hung_handler(background: &Spawner, settings: &[(&str, &str)]) -> String {
    let (user, mut begun) = counting(Duration::from_secs(3600));
    let process = Process::start(background, user, settings).await;
    let page = Dashboard::at(process.url.clone());
    let request = page.client.get(&page.url).header(TIMEOUT_HEADER, AN_HOUR);
    let _waiting = tokio::spawn(request.send());
    in_time(begun.changed()).await.unwrap();
    send_signal("TERM", &process.child).await;
    let (code, log) = process.end().await;
    assert!(code.is_some_and(|code| code != 0), "{code:?}: {log}");
    log
}

#[tokio::test]
async fn a_hung_handler_is_named_and_dropped_before_the_store_closes() {
    in_harness(async |background| {
        let log = stop_with_a_hung_handler(&background, &[]).await;
        let (before, _) = log.split_once("store closed").expect(&log);
        let names_it = |line: &str| line.contains("overran its grace") && line.contains("GET");
        assert!(before.lines().any(names_it), "{log}");
        assert!(
            log.contains(r#""http" did not stop within its grace"#),
            "{log}"
        );
    })
    .await;
}

#[tokio::test]
async fn the_stop_timeout_ends_a_process_with_a_hung_handler_and_names_what_was_left() {
    in_harness(async |background| {
        let log = stop_with_a_hung_handler(&background, &[("STOP_TIMEOUT_MS", "200")]).await;
        for left in ["server", "GET /", "saver", "store"] {
            let names_it = |line: &str| line.contains("cut short") && line.contains(left);
            assert!(log.lines().any(names_it), "no {left} in {log}");
        }
        assert!(!log.contains("store closed"), "{log}");
    })
    .await;
}

#[tokio::test]
async fn a_signal_during_the_start_undoes_what_has_started() {
    in_harness(async |background| {
        for signal in ["TERM", "INT"] {
            let process = Process::start(&background, get("user"), &[("START_HANGS", "1")]).await;
            send_signal(signal, &process.child).await;
            let (code, log) = process.end().await;
            assert_eq!(code, Some(0), "{log}");
            let (_, after) = log.split_once("start ended completed=false").expect(&log);
            assert!(after.contains("store closed"), "{log}");
        }
    })
    .await;
}

#[tokio::test]
async fn a_signal_before_the_first_poll_is_not_lost() {
    in_harness(async |background| {
        let process = Process::start(&background, get("user"), &[("SIGNAL_BEFORE_RUN", "1")]).await;
        let (code, log) = process.end().await;
        assert_eq!(code, Some(0), "{log}");
    })
    .await;
}
