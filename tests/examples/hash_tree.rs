use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Stdio;

use tempfile::{TempDir, tempdir};
use tokio::process::Command;

use super::commands::{Run, assert_help_shows, binary, example, in_time, not_utf8, run};

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// An empty directory that any user can list.
fn public_dir() -> TempDir {
    let dir = tempdir().unwrap();
    set_mode(dir.path(), 0o755);
    dir
}

/// Hashes `tree` as a user who cannot read `secret`.
async fn run_locked_out_of(secret: &Path, tree: &Path) -> Run {
    set_mode(secret, 0o000);
    let bin = public_dir();
    let mut command = example("hash_tree");
    // Root reads anything, and another user may not reach the build directory.
    if File::open(secret).is_ok() {
        let copy = bin.path().join("hash_tree");
        // With `fs::copy`, another test's fork could hold the copy open, and make it "busy".
        let copied = run(Command::new("cp").arg(binary("hash_tree")).arg(&copy)).await;
        assert_eq!(copied.code, Some(0), "{copied:?}");
        set_mode(&copy, 0o755);
        command = Command::new(copy);
        command.uid(65534).gid(65534);
    }
    let run = run(command.arg(tree)).await;
    set_mode(secret, 0o700);
    run
}

#[tokio::test]
#[cfg_attr(
    not(target_os = "linux"),
    ignore = "needs GNU sha256sum, and file names that are not UTF-8"
)]
async fn the_output_agrees_with_sha256sum_even_for_awkward_names() {
    let dir = tempdir().unwrap();
    fs::create_dir_all(dir.path().join("sub/deeper")).unwrap();
    let names = [
        "-",
        " two  spaces ",
        "*star",
        ".hidden",
        "back\\slash",
        "new\nline",
        "re\rturn",
        "tab\t",
        "żółć",
        "sub/a",
        "sub/deeper/b",
    ];
    let names = names
        .map(OsString::from)
        .into_iter()
        .chain([not_utf8("raw")]);
    let mut files: Vec<_> = names.map(|name| Path::new(".").join(name)).collect();
    files.sort();
    // From empty to several reads long.
    for (index, file) in files.iter().enumerate() {
        let bytes: Vec<u8> = (0..index * 15_001).map(|at| (at % 251) as u8).collect();
        fs::write(dir.path().join(file), bytes).unwrap();
    }
    symlink(".", dir.path().join("loop")).unwrap();

    let ours = run(example("hash_tree").arg(".").current_dir(&dir)).await;
    let theirs = run(Command::new("sha256sum").args(&files).current_dir(&dir)).await;
    assert_eq!((ours.code, theirs.code), (Some(0), Some(0)), "{ours:?}");
    assert_eq!(ours.stdout.lines().count(), files.len());
    assert_eq!(ours.stdout, theirs.stdout);
}

#[tokio::test]
async fn an_unreadable_file_stops_it_and_is_named() {
    let dir = public_dir();
    // Sparse, and far too long to finish: it has to be abandoned.
    let huge = dir.path().join("huge");
    File::create(&huge).unwrap().set_len(1 << 40).unwrap();
    set_mode(&huge, 0o644);
    let secret = dir.path().join("secret");
    fs::write(&secret, "text").unwrap();

    let run = run_locked_out_of(&secret, dir.path()).await;
    assert_eq!((run.code, &*run.stdout), (Some(1), ""), "{run:?}");
    assert!(
        run.stderr
            .contains(&format!("cannot read {}", secret.display())),
        "{run:?}"
    );
    assert!(run.stderr.contains("Permission denied"), "{run:?}");
}

#[tokio::test]
async fn an_unreadable_directory_stops_it_and_is_named() {
    let dir = public_dir();
    let secret = dir.path().join("secret");
    fs::create_dir(&secret).unwrap();
    let run = run_locked_out_of(&secret, dir.path()).await;
    assert_eq!(run.code, Some(1), "{run:?}");
    assert!(run.stderr.contains(secret.to_str().unwrap()), "{run:?}");
}

#[tokio::test]
async fn a_missing_directory_is_named() {
    let dir = tempdir().unwrap();
    let run = run(example("hash_tree").arg("absent").current_dir(&dir)).await;
    assert_eq!((run.code, &*run.stdout), (Some(1), ""), "{run:?}");
    assert!(run.stderr.contains("absent"), "{run:?}");
}

#[tokio::test]
async fn an_empty_directory_prints_nothing() {
    let dir = tempdir().unwrap();
    let run = run(example("hash_tree").arg(dir.path())).await;
    assert_eq!((run.code, &*run.stdout), (Some(0), ""), "{run:?}");
}

#[tokio::test]
async fn a_second_directory_is_refused_rather_than_ignored() {
    let dir = tempdir().unwrap();
    let run = run(example("hash_tree").args([".", "extra"]).current_dir(&dir)).await;
    assert_eq!(run.code, Some(2), "{run:?}");
    assert!(run.stderr.contains("extra"), "{run:?}");
}

#[tokio::test]
async fn the_default_directory_is_found_from_anywhere() {
    let dir = tempdir().unwrap();
    let run = run(example("hash_tree").current_dir(&dir)).await;
    assert_eq!(run.code, Some(0), "{run:?}");
    assert!(run.stdout.contains("src/lib.rs\n"), "{run:?}");
}

#[tokio::test]
async fn help_describes_the_argument() {
    assert_help_shows("hash_tree", &["[PATH]", "A directory or one file"]).await;
}

#[tokio::test]
async fn an_argument_that_cannot_be_hashed_is_named() {
    let dir = tempdir().unwrap();
    let _socket = UnixListener::bind(dir.path().join("socket")).unwrap();
    symlink("absent", dir.path().join("dangling")).unwrap();
    for (path, reason) in [
        ("socket", "neither a directory nor a regular file"),
        ("/dev/null", "neither a directory nor a regular file"),
        ("dangling", "No such file"),
    ] {
        let run = run(example("hash_tree").arg(path).current_dir(&dir)).await;
        assert_eq!((run.code, &*run.stdout), (Some(1), ""), "{run:?}");
        assert!(
            run.stderr.contains(path) && run.stderr.contains(reason),
            "{run:?}"
        );
    }
}

#[tokio::test]
async fn the_argument_may_be_a_file_or_a_link() {
    const OF_NOTHING: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
    let dir = tempdir().unwrap();
    File::create(dir.path().join("file")).unwrap();
    symlink("file", dir.path().join("link")).unwrap();
    symlink(".", dir.path().join("here")).unwrap();
    for (path, listed) in [("file", "file"), ("link", "link"), ("here", "here/file")] {
        let run = run(example("hash_tree").arg(path).current_dir(&dir)).await;
        let line = format!("{OF_NOTHING}  {listed}\n");
        assert_eq!((run.code, &run.stdout), (Some(0), &line), "{run:?}");
    }
}

#[tokio::test]
async fn a_closed_pipe_ends_it_quietly() {
    let dir = tempdir().unwrap();
    // More lines than a pipe holds, so a write fails however late the pipe is closed.
    for index in 0..1000 {
        File::create(dir.path().join(format!("{index:0200}"))).unwrap();
    }
    // Sparse, and far too long to finish: it has to be abandoned.
    let huge = File::create(dir.path().join("huge")).unwrap();
    huge.set_len(1 << 40).unwrap();

    let mut command = example("hash_tree");
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.arg(dir.path()).spawn().unwrap();
    drop(child.stdout.take());
    let output = in_time(child.wait_with_output()).await.unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn any_other_failure_to_write_is_reported() {
    let full = File::options().write(true).open("/dev/full").unwrap();
    let mut command = example("hash_tree");
    let child = command.stdout(full).stderr(Stdio::piped()).spawn().unwrap();
    let output = in_time(child.wait_with_output()).await.unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write"));
}
