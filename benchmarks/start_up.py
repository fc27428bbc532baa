"""How quickly the commands start, and how much an idle agent weighs."""

import subprocess
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.timing import costs_of, in_turns
from harness.processes import Processes, command_line

IMPORTS = "import grpc, numpy"


def until_it_says(word, *command):
    """Seconds until a program logs the word, and its resident MB a second later."""
    began = time.perf_counter()
    with subprocess.Popen(command_line(*command), stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if word in line)
        seconds = time.perf_counter() - began
        time.sleep(1)
        size_mb = psutil.Process(process.pid).memory_info().rss / 1e6
        process.kill()
    return seconds, size_mb


def start_up():
    baseline, helping = costs_of(("python", "-c", IMPORTS), ("whittle-edge", "--help"), rounds=9)
    yield f"{IMPORTS}, to its exit: {baseline.seconds:.2f} s"
    ratio = helping.seconds / baseline.seconds
    yield f"whittle-edge --help: {helping.seconds:.2f} s, {ratio:.2f} x"
    idle = f"{IMPORTS}, sys, time; print('ready', file=sys.stderr); time.sleep(60)"
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        address = processes.server("--pace", 1).address
        (base_s, base_mb), (agent_s, agent_mb) = in_turns(
            lambda: until_it_says("ready", "python", "-c", idle),
            lambda: until_it_says("joined", "user-agent", "--server", address),
            rounds=7,
        )
    yield f"{IMPORTS}, until ready: {base_s:.2f} s, {base_mb:.0f} MB"
    yield (
        f"user-agent, until joined: {agent_s:.2f} s, {agent_s / base_s:.2f} x; "
        f"{agent_mb:.0f} MB, {agent_mb / base_mb:.2f} x"
    )


BENCHMARKS = {"start-up": start_up}
