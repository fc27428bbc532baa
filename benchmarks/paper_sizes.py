"""The sizes of a paper, where a slot's fixed cost is what one waits for."""

import contextlib
import functools
import subprocess
import sys
import tempfile
import time

from benchmarks.timing import in_turns
from harness.processes import ROOT
from harness.released import unpack
from user_agent.learning import LEARNERS
from whittle_common.policies.builtin import POLICIES

RELEASE = "0.1.0"
DATA = ROOT.parent / "shared" / "data"
PROBES = ROOT / "benchmarks" / "probes.py"


def run_ours(*arguments):
    return subprocess.check_output([sys.executable, *map(str, arguments)], text=True)


@contextlib.contextmanager
def both_releases():
    with tempfile.TemporaryDirectory() as folder:
        yield unpack(RELEASE, folder).run, run_ours


def probe(*arguments, run=run_ours):
    return lambda: float(run(PROBES, *arguments))


def seeds():
    for setting, registry in (("policies", POLICIES), ("learners", LEARNERS)):
        for name in registry.built_in:
            one, many = in_turns(*(probe("seeds", n, setting, name) for n in (1, 20)))
            yield f"{name}: one seed {1000 * one:.0f} ms, 20 seeds {many / one:.1f} x that"


def small_runs():
    near, far = in_turns(probe("two_tasks", 10), probe("two_tasks", 40_000))
    yield f"two tasks 10 slots apart {1000 * near:.1f} ms, 40,000 apart {far / near:.1f} x that"
    probes = {f"a lone agent's slot, {name}": ("lone_slot", name) for name in ("finish", "priced")}
    if DATA.exists():
        probes["the Milan trace"] = ("milan", DATA / "topo4mec" / "milan.csv")
        users = DATA / "eua" / "users-melbcbd-generated.csv"
        sites = DATA / "eua" / "site-optus-melbCBD.csv"
        cell, city = in_turns(probe("eua", users), probe("eua", users, sites))
        yield f"eua's users in one cell {1000 * cell:.0f} ms, on its map {city / cell:.1f} x that"
    with both_releases() as runs:
        for label, arguments in probes.items():
            yield _against(label, *in_turns(*(probe(*arguments, run=run) for run in runs)))


def reproduce():
    def seconds(run):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            run("-m", "whittle_edge", "reproduce", "--out", folder)
            return time.perf_counter() - began

    with both_releases() as runs:
        measures = (functools.partial(seconds, run) for run in runs)
        yield _against("reproduce", *in_turns(*measures, rounds=1))


def _against(label, then_s, now_s):
    scale, unit = (1, "s") if then_s > 1 else (1000, "ms")
    times = f"{RELEASE} {scale * then_s:.3g} {unit}, now {scale * now_s:.3g} {unit}"
    return f"{label}: {times}, {then_s / now_s:.1f} x as fast"


BENCHMARKS = {"seeds": seeds, "small": small_runs, "reproduce": reproduce}
