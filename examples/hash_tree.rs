//! Hashes files in parallel with `map_stream`, which keeps the output in order: `hash_tree [PATH]`

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use futures::{TryStreamExt, stream};
use indicatif::ProgressBar;
use sha2::{Digest, Sha256};
use taskgroup::TaskGroup;
use tokio::{fs::File, io::AsyncReadExt, task::spawn_blocking};
use walkdir::WalkDir;

/// Hashes every file under a directory, and prints what `sha256sum` would.
#[derive(Parser)]
#[command(name = "hash_tree")]
struct Args {
    /// A directory or one file. Symbolic links inside a directory are skipped
    #[arg(default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/src"))]
    path: PathBuf,
}

fn list_files(root: PathBuf) -> Result<Vec<PathBuf>> {
    let metadata =
        fs::metadata(&root).with_context(|| format!("cannot read {}", root.display()))?;
    if metadata.is_file() {
        return Ok(vec![root]);
    }
    ensure!(
        metadata.is_dir(),
        "cannot hash {}: it is neither a directory nor a regular file",
        root.display()
    );
    let mut files = Vec::new();
    for entry in WalkDir::new(root).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() {
            files.push(entry.into_path());
        }
    }
    Ok(files)
}

/// Awaits each read, so that a failure elsewhere can stop it in the middle of a large file.
async fn digest(path: &Path) -> io::Result<String> {
    let mut file = File::open(path).await?;
    let (mut hasher, mut buffer) = (Sha256::new(), vec![0; 64 * 1024]);
    while let count @ 1.. = file.read(&mut buffer).await? {
        hasher.update(&buffer[..count]);
    }
    Ok(format!("{:x}", hasher.finalize()))
}

/// The file's line of output.
async fn line_for(path: PathBuf) -> Result<Vec<u8>> {
    let digest = digest(&path)
        .await
        .with_context(|| format!("cannot read {}", path.display()))?;

    // `sha256sum` escapes these bytes, and marks such a line with a backslash.
    let raw = path.as_os_str().as_encoded_bytes();
    let mut name = Vec::new();
    for &byte in raw {
        match byte {
            b'\\' | b'\n' | b'\r' => name.extend(byte.escape_ascii()),
            _ => name.push(byte),
        }
    }
    let mark = if name == raw { "" } else { "\\" };
    Ok([format!("{mark}{digest}  ").as_bytes(), &name, b"\n"].concat())
}

#[tokio::main]
async fn main() -> Result<()> {
    let args = Args::parse();
    let files = spawn_blocking(|| list_files(args.path)).await??;
    let progress = ProgressBar::new(files.len() as u64);
    let mut lines = TaskGroup::builder()
        .limit(8)
        .map_stream(stream::iter(files), line_for);
    while let Some(line) = lines.try_next().await.map_err(|error| error.flatten())? {
        match progress.suspend(|| io::stdout().write_all(&line)) {
            // A reader such as `head` has seen enough. Dropping the stream cancels the rest.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            written => written.context("cannot write the output")?,
        }
        progress.inc(1);
    }
    progress.finish_and_clear();
    Ok(())
}
