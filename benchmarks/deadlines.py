"""Bursts and frames that devices can also work on: now, in the last release, and a batcher.

All three play the same jobs at the same time, since their work is only waiting. So whatever else
the machine does falls on them alike.
"""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import batcher
from harness import jobs as workloads
from harness.processes import ROOT, Processes
from harness.released import LATEST, PRESENT, unpack

SECONDS = float(os.environ.get("BENCH_SECONDS", 12))
SEEDS = (101, 102)
SLOWDOWN = (4, 14)
"""Neither these seeds nor these devices are among those that the bid was tuned on."""
BUSY_LOOPS = 6
HANDLERS, PLAYER = ROOT / "benchmarks" / "waiting.py", ROOT / "benchmarks" / "job_player.py"
_BUSY_LOOP = "import time\nend = time.monotonic() + {}\nwhile time.monotonic() < end: pass"

_bursts = functools.partial(workloads.bursts, seconds=SECONDS, slowdown=SLOWDOWN)
WORKLOADS = {
    "bursts that need 70% of the edge": functools.partial(_bursts, load=0.7),
    "bursts that need 150%": functools.partial(_bursts, load=1.5),
    "frames due in 150 ms": functools.partial(workloads.frames, seconds=SECONDS),
}


def compare(loops):
    with tempfile.TemporaryDirectory() as folder:
        contestants = {
            "now": (PRESENT, "agent"),
            LATEST: (unpack(LATEST, folder), "agent"),
            "batcher": (PRESENT, "batcher"),
        }
        for name, make in WORKLOADS.items():
            runs = [make(seed) for seed in SEEDS]
            count = sum(map(len, runs))
            met = zip(*(_play(contestants.values(), jobs, loops) for jobs in runs), strict=True)
            shares = [
                f"{label} {sum(its) / count:.1%}"
                for label, its in zip(contestants, met, strict=True)
            ]
            bound = sum(map(workloads.bound, runs)) / count
            yield f"{name}, {count} jobs: {', '.join(shares)}, bound {bound:.1%}"


def _play(contestants, jobs, loops):
    """How many jobs each contestant had on time."""
    with contextlib.ExitStack() as stack:
        players = [
            functools.partial(code.run, PLAYER, kind, stack.enter_context(_serving(code, kind)))
            for code, kind in contestants
        ]
        with _busy_loops(loops, SECONDS + 30), ThreadPoolExecutor() as threads:
            return list(threads.map(lambda player: int(player(input=json.dumps(jobs))), players))


@contextlib.contextmanager
def _serving(code, kind):
    if kind == "batcher":
        with batcher.serving(HANDLERS, workloads.SERVERS) as address:
            yield address
        return
    flags = ("--listen", ":0", "--handlers", HANDLERS, "--servers", workloads.SERVERS)
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield code.start(processes, "-m", "bs_server", *flags).says(r"listening on (\S+): ")[1]


@contextlib.contextmanager
def _busy_loops(count, seconds):
    """They end by themselves, should this process not live to end them."""
    command = [sys.executable, "-S", "-c", _BUSY_LOOP.format(seconds)]
    loops = [subprocess.Popen(command) for _ in range(count)]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


BENCHMARKS = {
    "deadlines": functools.partial(compare, 0),
    "deadlines-busy": functools.partial(compare, BUSY_LOOPS),
}
