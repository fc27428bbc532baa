"""Timing whole processes."""

import os
import statistics
import subprocess
import time
from typing import NamedTuple

from harness.processes import ROOT, command_line

ROUNDS = 3


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def cost_of(*command):
    began = time.perf_counter()
    process = subprocess.Popen(command_line(*command), stdout=subprocess.DEVNULL, cwd=ROOT)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{command} failed")
    return Cost(time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6)


def in_turns(*measures, rounds=ROUNDS):
    """Each measure's median. They take turns, so that a slow spell hits them all."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median_low(column) for column in zip(*results, strict=True)]


def costs_of(*commands, rounds=ROUNDS):
    return in_turns(*(lambda command=c: cost_of(*command) for c in commands), rounds=rounds)
