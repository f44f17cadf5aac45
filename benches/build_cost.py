#!/usr/bin/env python3
"""Prints what our calls cost to build, beside a peer's: machine code and compile time.

For each kind of call it builds a program with one call site, and one with many. Each site has a
value type of its own, so no generic code is shared. Times are CPU seconds for the program alone,
with its dependencies already built. Needs cargo, and `size` from GNU binutils.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parent.parent

MANIFEST = """\
[package]
name = "build-cost"
edition = "2024"

[dependencies]
futures = {{ version = "0.3", default-features = false, features = ["alloc"] }}
taskgroup = {{ path = {library} }}
tokio = {{ version = "1", features = ["rt-multi-thread", "time"] }}

[workspace]
"""

# `site` is not generic. It is written out again in a module for each call site.
MODULE = """
mod site_{index} {{
    use super::*;

    pub struct Value([usize; {index} + 1]);

    async fn fetch(item: usize) -> io::Result<Value> {{
        tokio::task::yield_now().await;
        match black_box(item) {{
            usize::MAX => Err(io::ErrorKind::NotFound.into()),
            item => Ok(Value([item; {index} + 1])),
        }}
    }}

    pub async fn site(items: usize) -> Result<Vec<Value>, BoxError> {{{body}
    }}
}}
"""

PROGRAM = """\
#![allow(dead_code, unused_imports)]
use futures::{{StreamExt, TryStreamExt}};
use std::{{hint::black_box, io, time::Duration}};

type BoxError = Box<dyn std::error::Error + Send + Sync>;
const TIMEOUT: Duration = Duration::from_secs(5);
{modules}
fn main() -> Result<(), BoxError> {{
    tokio::runtime::Runtime::new()?.block_on(async {{
        {calls}
        Ok(())
    }})
}}
"""

GROUP = """
        let group = taskgroup::TaskGroup::builder().timeout(TIMEOUT).build();
        for item in 0..items {
            group.spawn(fetch(item));
        }
        Ok(group.wait().await?)"""

SPAWNED_MAP = """
        let settings = taskgroup::TaskGroup::builder().timeout(TIMEOUT).limit(8);
        Ok(settings.map(0..items, fetch).await?)"""

IN_PLACE_MAP = """
        let settings = taskgroup::TaskGroup::builder().timeout(TIMEOUT).limit(8);
        Ok(settings.in_place().map(0..items, fetch).await?)"""

JOIN_SET = """
        let mut set = tokio::task::JoinSet::new();
        for item in 0..items {
            set.spawn(fetch(item));
        }
        tokio::time::timeout(TIMEOUT, async {
            let mut values = Vec::new();
            while let Some(result) = set.join_next().await {
                values.push(result??);
            }
            Ok(values)
        })
        .await?"""

BUFFERED = """
        let values = futures::stream::iter(0..items).map(fetch).buffered(8);
        Ok(tokio::time::timeout(TIMEOUT, values.try_collect()).await??)"""

# The name and the body of our call, and then of the peer's.
COMPARISONS = [
    ("A group", GROUP, "`JoinSet`", JOIN_SET),
    ("A spawned `map`", SPAWNED_MAP, "`JoinSet`", JOIN_SET),
    ("An in-place `map`", IN_PLACE_MAP, "`buffered`", BUFFERED),
]


@dataclass(frozen=True)
class Cost:
    kib: float
    seconds: float


@dataclass(frozen=True)
class Package:
    """A package with one program, whose source is replaced for each measurement."""

    folder: Path
    profile: str

    def create(self, library: Path) -> None:
        (self.folder / "src").mkdir(parents=True, exist_ok=True)
        (self.folder / "Cargo.toml").write_text(MANIFEST.format(library=json.dumps(str(library))))
        shutil.copy(library / "Cargo.lock", self.folder)
        # Builds the dependencies, so that no measurement includes them.
        self.build("fn main() {}")

    def build(self, source: str) -> Cost:
        (self.folder / "src/main.rs").write_text(source)
        command = ["cargo", "build", "--quiet", "--profile", self.profile, "--target-dir=target"]
        before = cpu_seconds_of_children()
        subprocess.run([*command, "--config=build.incremental=false"], cwd=self.folder, check=True)
        seconds = cpu_seconds_of_children() - before
        output = "debug" if self.profile == "dev" else self.profile
        return Cost(machine_code_kib(self.folder / "target" / output / "build-cost"), seconds)


def cpu_seconds_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def machine_code_kib(binary: Path) -> float:
    sections = subprocess.check_output(["size", "-A", binary], text=True).splitlines()
    return next(int(line.split()[1]) for line in sections if line.startswith(".text ")) / 1024


def program(body: str, sites: int) -> str:
    modules = (MODULE.format(index=index, body=body) for index in range(sites))
    calls = (f"black_box(site_{index}::site(black_box(3)).await?);" for index in range(sites))
    return PROGRAM.format(modules="".join(modules), calls="\n        ".join(calls))


def measure(package: Package, body: str, sites: int, builds: int) -> tuple[Cost, Cost]:
    """The cost of a program with one site, and what each further site adds."""

    def fastest(source: str) -> Cost:
        return min((package.build(source) for _ in range(builds)), key=lambda cost: cost.seconds)

    one, many = fastest(program(body, 1)), fastest(program(body, sites))
    further = sites - 1
    return one, Cost((many.kib - one.kib) / further, (many.seconds - one.seconds) / further)


def cell(ours: float, theirs: float, digits: int) -> str:
    """Two figures, and the ratio of the figures as they are shown."""
    ours, theirs = round(ours, digits), round(theirs, digits)
    ratio = f"{ours / theirs:.2f}" if theirs > 0 else "too small to compare"
    return f"{ours:.{digits}f} / {theirs:.{digits}f} ({ratio})"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--library", type=Path, default=REPOSITORY, help="the checkout to measure")
    parser.add_argument("--profile", choices=["release", "dev"], default="release")
    parser.add_argument("--sites", type=int, default=11, help="of the larger program (default 11)")
    parser.add_argument("--builds", type=int, default=3, help="the fastest counts (default 3)")
    arguments = parser.parse_args()
    if arguments.sites < 2 or arguments.builds < 1:
        parser.error("pass at least 2 sites and 1 build")
    if not (arguments.library / "Cargo.lock").is_file():
        parser.error(f"{arguments.library} is not a checkout: it has no Cargo.lock")
    for tool in ("cargo", "size"):
        if not shutil.which(tool):
            parser.error(f"{tool} is not installed")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    package = Package(REPOSITORY / "target/call-sites", arguments.profile)
    package.create(arguments.library.resolve())
    print(
        "| Call | Peer | One site: KiB, ours / peer's | Seconds "
        "| Each further site: KiB | Seconds |\n|---|---|---|---|---|---|"
    )
    costs: dict[str, tuple[Cost, Cost]] = {}
    for name, our_body, peer, peer_body in COMPARISONS:
        for body in (our_body, peer_body):
            if body not in costs:
                costs[body] = measure(package, body, arguments.sites, arguments.builds)
        cells = [name, peer]
        for ours, theirs in zip(costs[our_body], costs[peer_body]):
            cells += [cell(ours.kib, theirs.kib, 1), cell(ours.seconds, theirs.seconds, 2)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as error:
        sys.exit(f"{error.cmd[0]} failed with exit code {error.returncode}")
