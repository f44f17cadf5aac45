//! Hashes every file under a directory, as `sha256sum` would: `hash_tree [DIR]`

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use futures::{TryStreamExt, stream};
use indicatif::ProgressBar;
use sha2::{Digest, Sha256};
use taskgroup::TaskGroup;
use tokio::task::spawn_blocking;
use walkdir::WalkDir;

fn list_files(root: PathBuf) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in WalkDir::new(root).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() {
            files.push(entry.into_path());
        }
    }
    Ok(files)
}

/// The file's line of output.
fn hash(path: PathBuf) -> Result<Vec<u8>> {
    let mut hasher = Sha256::new();
    File::open(&path)
        .and_then(|mut file| io::copy(&mut file, &mut hasher))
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
    Ok([
        format!("{mark}{:x}  ", hasher.finalize()).as_bytes(),
        &name,
        b"\n",
    ]
    .concat())
}

#[tokio::main]
async fn main() -> Result<()> {
    let root = std::env::args_os()
        .nth(1)
        .map_or("src".into(), PathBuf::from);
    let files = spawn_blocking(|| list_files(root)).await??;
    let progress = ProgressBar::new(files.len() as u64);
    let mut lines = TaskGroup::builder()
        .limit(8)
        .map_stream(stream::iter(files), |path| async {
            spawn_blocking(|| hash(path)).await?
        });
    while let Some(line) = lines.try_next().await.map_err(|error| error.flatten())? {
        progress.suspend(|| io::stdout().write_all(&line))?;
        progress.inc(1);
    }
    progress.finish_and_clear();
    Ok(())
}
