#!/usr/bin/env python3
"""Counts one request's allocations and atomic writes, ours and the first peer's. Needs valgrind.

Usage: count.py PATH_TO_THE_BUILT_BENCHMARK
"""

import re
import subprocess
import sys
import tempfile

WORKLOADS = [
    "Service: a group of 3",
    "Service: a group of 3 under a token",
    "Service: a group of 16",
    "Service: `map` of 20, limit 8",
    "Service: `with_timeout` and `run`",
    "Service: `DeadlineLayer`",
    "Service: a pool's job",
    "In place: `try_join` of 3",
    "In place: `map` of 20, limit 8",
    "In place: `scope` with 16 tasks",
]
ALLOCATION = re.compile(r"^cfn=(?:malloc|calloc|realloc|posix_memalign)\ncalls=(\d+)", re.M)


def totals(benchmark: str, workload: str, side: int, runs: int) -> tuple[int, int, int]:
    """The requests, allocations and atomic writes of a whole process."""
    with tempfile.NamedTemporaryFile("r") as profile:
        flags = ["--tool=callgrind", "--collect-bus=yes", "--compress-strings=no", "-q"]
        command = ["valgrind", *flags, f"--callgrind-out-file={profile.name}", benchmark]
        requests = subprocess.check_output([*command, workload, "--only", str(side), str(runs)])
        text = profile.read()
    atomics = re.search(r"^(?:summary|totals): \d+ (\d+)", text, re.M)[1]
    return int(requests), sum(map(int, ALLOCATION.findall(text))), int(atomics)


def per_request(benchmark: str, workload: str, side: int) -> tuple[int, int]:
    """A second run's counts, which leave out starting and warming up."""
    once, twice = (totals(benchmark, workload, side, runs) for runs in (1, 2))
    requests, allocations, atomics = (b - a for a, b in zip(once, twice))
    return round(allocations / requests), round(atomics / requests)


if len(sys.argv) != 2:
    sys.exit(__doc__)
print("| Workload | Allocations, ours / peer's | Atomic writes, ours / peer's |\n|---|---|---|")
for name in WORKLOADS:
    ours, theirs = (per_request(sys.argv[1], name, side) for side in (0, 1))
    print(f"| {name} | {ours[0]} / {theirs[0]} | {ours[1]} / {theirs[1]} |", flush=True)
