//! Building and running the examples.

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::LazyLock;
use std::time::Duration;

use axum::Router;
use taskgroup::{Harness, Spawner};
use tokio::net::TcpListener;
use tokio::process::Command;

/// Turns a hang into a failure. No passing test comes near it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// `cargo test --test examples` builds no example, so they could be missing or stale.
static BINARIES: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let mut cargo = std::process::Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo.args([
        "build",
        "--examples",
        "--offline",
        "--message-format=json-render-diagnostics",
    ]);
    if !cfg!(debug_assertions) {
        cargo.arg("--release");
    }
    // Build scripts watch the variables that cargo sets for a test, and would run again.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    let output = cargo.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let messages = String::from_utf8(output.stdout).unwrap();
    let paths = messages.split(r#""executable":""#).skip(1);
    paths
        .map(|rest| rest.split('"').next().unwrap().replace(r"\\", r"\").into())
        .collect()
});

pub(crate) fn binary(name: &str) -> &'static PathBuf {
    BINARIES
        .iter()
        .find(|path| path.file_stem().unwrap() == name)
        .unwrap()
}

/// The example, without the proxy settings of whoever runs the tests.
pub(crate) fn example(name: &str) -> Command {
    let mut command = Command::new(binary(name));
    for name in ["http_proxy", "https_proxy", "all_proxy", "no_proxy"] {
        command.env_remove(name).env_remove(name.to_uppercase());
    }
    command.stdin(Stdio::null()).kill_on_drop(true);
    command
}

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// Escapes bytes that are not UTF-8, so that different outputs stay different.
fn text(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    chunks
        .map(|chunk| chunk.valid().to_owned() + &chunk.invalid().escape_ascii().to_string())
        .collect()
}

pub(crate) async fn run(command: &mut Command) -> Run {
    let output = in_time(command.kill_on_drop(true).output()).await.unwrap();
    Run {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

/// Checks that `--help` succeeds, and shows the usage line and each of `words`.
pub(crate) async fn assert_help_shows(name: &str, words: &[&str]) {
    let run = run(example(name).arg("--help")).await;
    assert_eq!((run.code, &*run.stderr), (Some(0), ""), "{run:?}");
    assert!(run.stdout.contains(&format!("Usage: {name}")), "{run:?}");
    for word in words {
        assert!(run.stdout.contains(word), "no {word} in {run:?}");
    }
}

pub(crate) async fn in_time<F: Future>(future: F) -> F::Output {
    tokio::time::timeout(PATIENCE, future)
        .await
        .expect("it hung")
}

/// Fails `test` if it hangs, or if a task of its servers or clients panics or is left behind.
#[track_caller]
pub(crate) fn in_harness(test: impl AsyncFnOnce(Spawner)) -> impl Future<Output = ()> {
    // A first build of the examples must not count against the test's time.
    LazyLock::force(&BINARIES);
    Harness::new(PATIENCE).run(test)
}

/// Serves `app` on loopback until the test ends, and returns its URL.
pub(crate) async fn serve(background: &Spawner, app: Router) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    background.spawn(async { Ok(axum::serve(listener, app).await?) });
    url
}

/// Signals a process that this test started.
#[cfg(unix)]
pub(crate) async fn send_signal(signal: &str, to: &tokio::process::Child) {
    let kill = format!("kill -{signal} {}", to.id().unwrap());
    let killer = run(Command::new("sh").args(["-c", &kill])).await;
    assert_eq!(killer.code, Some(0), "{killer:?}");
}

#[cfg(unix)]
pub(crate) fn not_utf8(prefix: &str) -> std::ffi::OsString {
    std::os::unix::ffi::OsStringExt::from_vec([prefix.as_bytes(), b"\xff"].concat())
}
