//! Real signals to a service that is in trouble. Its process is this test binary.

use std::future::pending;
use std::process::Stdio;
use std::time::Duration;
use std::{env, thread};

use futures::FutureExt;
use taskgroup::{BoxError, Lifecycle, Stages, exit_on_second_signal, shutdown_signal};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::signal::unix::{SignalKind, signal};

use super::commands::{in_time, run, send_signal};

/// Its clean-up never ends. `SETTINGS` says what else it does.
#[test]
#[ignore = "the other tests here run it, as their service's process"]
fn process() -> Result<(), BoxError> {
    let Ok(settings) = env::var("SETTINGS") else {
        return Ok(());
    };
    if settings.contains("exits early") {
        exit_on_second_signal()?;
    }
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let workers = if settings.contains("one worker") {
        1
    } else {
        2
    };
    let runtime = runtime.worker_threads(workers).enable_all().build()?;
    let start = async |stages: Stages| {
        let (stopping, exits_late) = (stages.stopping().clone(), settings.contains("exits late"));
        thread::spawn(move || {
            futures::executor::block_on(stopping.cancelled());
            if exits_late {
                exit_on_second_signal().unwrap();
            }
            println!("stop began");
        });
        stages.on_stop("stuck", Duration::MAX, async {
            println!("cleaning up");
            pending().await
        });
        let blocks = settings.contains("blocks");
        tokio::spawn(async move {
            // The worker that a timer wakes is the one that was attending to the driver.
            tokio::time::sleep(Duration::from_millis(50)).await;
            println!("ready");
            if blocks {
                thread::sleep(Duration::MAX);
            }
        });
        Ok(())
    };
    let lifecycle = Lifecycle::new().stop_timeout(Duration::MAX);
    Ok(runtime.block_on(async { lifecycle.run(shutdown_signal().unwrap(), start).await })?)
}

/// Returns once tokio has told its listeners of the signal.
#[tokio::main(flavor = "current_thread")]
async fn terminate_self() -> Result<(), BoxError> {
    let mut terminate = signal(SignalKind::terminate())?;
    let kill = format!("kill -TERM {}", std::process::id());
    run(Command::new("sh").args(["-c", &kill])).await;
    terminate.recv().await;
    Ok(())
}

#[test]
#[ignore = "another test here runs it, as a process that gets a signal"]
fn listens_late() -> Result<(), BoxError> {
    if env::var_os("SETTINGS").is_none() {
        return Ok(());
    }
    exit_on_second_signal()?;
    terminate_self()?;
    futures::executor::block_on(shutdown_signal()?);
    exit_on_second_signal()?;
    assert_eq!(shutdown_signal()?.now_or_never(), None);
    Ok(())
}

struct Process {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Process {
    async fn start(settings: &str) -> Self {
        let mut child = Command::new(env::current_exe().unwrap())
            .args([
                "examples::signals::process",
                "--exact",
                "--ignored",
                "--nocapture",
            ])
            .env("SETTINGS", settings)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut process = Self { child, lines };
        process.expect("ready").await;
        process
    }

    /// Waits for longer than the time in which two signals count as one.
    async fn exit_code_soon(&mut self) -> Option<i32> {
        let exited = tokio::time::timeout(Duration::from_millis(300), self.child.wait()).await;
        Some(exited.ok()?.unwrap().code().unwrap())
    }

    async fn expect(&mut self, text: &str) {
        loop {
            let line = in_time(self.lines.next_line()).await.unwrap();
            if line.expect("it exited").contains(text) {
                return;
            }
        }
    }
}

#[tokio::test]
async fn a_signal_begins_the_stop_while_workers_are_blocked() {
    for (settings, expected) in [
        ("blocks", "cleaning up"),
        ("blocks its one worker", "stop began"),
    ] {
        let mut process = Process::start(settings).await;
        send_signal("TERM", &process.child).await;
        process.expect(expected).await;
    }
}

#[tokio::test]
async fn a_second_signal_ends_the_process_with_its_number() {
    for settings in [
        "exits early",
        "exits late",
        "exits early, blocks its one worker",
    ] {
        for (first, second, code) in [
            ("INT", "INT", 130),
            ("INT", "TERM", 143),
            ("TERM", "INT", 130),
        ] {
            let mut process = Process::start(settings).await;
            send_signal(first, &process.child).await;
            process.expect("stop began").await;
            send_signal(second, &process.child).await;
            let status = in_time(process.child.wait()).await.unwrap();
            assert_eq!(status.code(), Some(code), "{settings}: {first}, {second}");
        }
    }
}

#[tokio::test]
async fn by_default_a_second_signal_is_ignored() {
    let mut process = Process::start("").await;
    send_signal("INT", &process.child).await;
    process.expect("cleaning up").await;
    send_signal("INT", &process.child).await;
    let exited = tokio::time::timeout(Duration::from_millis(200), process.child.wait()).await;
    assert!(exited.is_err(), "{exited:?}");
}

#[tokio::test]
async fn a_signal_after_exit_on_second_signal_completes_only_the_first_shutdown_signal() {
    let mut process = Command::new(env::current_exe().unwrap());
    process.args(["examples::signals::listens_late", "--exact", "--ignored"]);
    let run = run(process.env("SETTINGS", "")).await;
    assert!(run.stdout.contains("1 passed"), "{run:?}");
}

#[tokio::test]
async fn a_sigterm_that_is_repeated_at_once_is_one_request_and_a_later_one_ends_the_process() {
    // On a busy machine, the two signals can be more than 100 ms apart.
    for _attempt in 0..20 {
        let mut process = Process::start("exits early").await;
        send_signal("TERM", &process.child).await;
        process.expect("stop began").await;
        send_signal("TERM", &process.child).await;
        if process.exit_code_soon().await.is_some() {
            continue;
        }
        // Or the process can be late to notice the first, so one more may not be enough.
        for _signal in 0..100 {
            send_signal("TERM", &process.child).await;
            if let Some(code) = process.exit_code_soon().await {
                return assert_eq!(code, 143);
            }
        }
        panic!("no later signal ended the process");
    }
    panic!("the repeated signal always ended the process");
}
