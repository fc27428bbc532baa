"""Frames on time through us, a batching server and a tuned LitServe, on the same offers.

BENCH_SECONDS (8) scales how long offers are counted, and BENCH_SEED which offers they are.
BENCH_TURNS (6) is how often each contestant plays a real network.
"""

import dataclasses
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import contestants
from harness.processes import ROOT
from whittle_edge.sizing.planning import play
from whittle_edge.sizing.profiling import emulated
from whittle_edge.sizing.sweeping import varied
from whittle_edge.sizing.workload import Workload, read_workload

TIMING = {
    "seconds": float(os.environ.get("BENCH_SECONDS", 8)),
    "warm_up_s": 2,
    "seed": int(os.environ.get("BENCH_SEED", 101)),
}
TURNS = int(os.environ.get("BENCH_TURNS", 6))
FILES = sorted((ROOT / "examples" / "workloads").glob("*.toml"))
WITHIN_CAPACITY = ("accelerator", "round-trip", "two-models")
CAMERAS = {"name": "camera", "per_second": 4, "item_bytes": 2000, "batch": 16}


def from_file(stem):
    """A site that can have every frame on time shows that in less time."""
    seconds = TIMING["seconds"] * (0.75 if stem in WITHIN_CAPACITY else 1.5)
    workload = read_workload(ROOT / "examples" / "workloads" / f"{stem}.toml")
    return workload.replace(**TIMING | {"seconds": seconds})


def on_time(run):
    figures = dataclasses.replace(run, is_site_known=True).figures()
    text = f"{figures['on_time_ratio']:.1%} on time, {_of(figures)} of the bound"
    return text + "".join(f", {count} {cause}" for cause, count in figures["misses"].items())


def _of(figures):
    return f"{figures['on_time_ratio'] / figures['bound']:.1%}" if figures["bound"] else "-"


def noted(run, describe=on_time):
    lag_ms = max(run.generator["lag_p99_ms"], run.generator["link_lag_p99_ms"])
    return describe(run) + f" [generator {lag_ms:.0f} ms behind]" * run.generator["was_the_limit"]


def contest(workload, describe=on_time):
    yield f"  ours: {noted(contestants.ours(workload), describe)}"
    yield f"  batcher: {noted(contestants.batching_server(workload), describe)}"
    if workload.link.uplink_mbps:
        run = contestants.batching_server(workload, one_in_flight=True)
        yield f"  batcher, one frame in flight: {noted(run, describe)}"
    tunings = contestants.litserve_tunings(workload)
    run = contestants.litserve(workload, tunings)
    yield f"  LitServe ({_settings(tunings)}): {noted(run, describe)}"


def contest_in_turns(workload, model):
    """For real work. A core's speed drifts by more than the contestants differ."""
    tunings = contestants.litserve_tunings(workload, model)
    players = {
        "ours": contestants.ours,
        "batcher": functools.partial(contestants.batching_server, emulated=model),
        f"LitServe ({_settings(tunings)})": functools.partial(
            contestants.litserve, tunings=tunings
        ),
    }
    names, shares = list(players), {name: [] for name in players}
    for turn in range(TURNS):
        short = workload.replace(seed=workload.seed + turn, seconds=workload.seconds / 2)
        for name in names[turn % 3 :] + names[: turn % 3]:
            shares[name].append(players[name](short).figures()["on_time_ratio"])
    for name, theirs in shares.items():
        leads = [100 * (a - b) for a, b in zip(shares["ours"], theirs, strict=True)]
        error = statistics.stdev(leads) / TURNS**0.5
        lead = f"; we lead by {statistics.mean(leads):+.1f} ± {error:.1f} points" * (name != "ours")
        yield f"  {name}: {statistics.mean(theirs):.1%} on time{lead}"


def _settings(tunings):
    return "; ".join(map(str, tunings.values()))


def site(stem):
    workload = from_file(stem)
    planned = play(workload).figures()
    yield f"bound {planned['bound']:.1%}, plan {planned['on_time_ratio']:.1%}"
    yield from contest(workload)


def plan_against_loadtest():
    """After the sites' own benchmarks in the same command, this repeats no load."""
    for file in FILES:
        workload = from_file(file.stem)
        planned, real = (
            way(workload).figures()["on_time_ratio"] for way in (play, contestants.ours)
        )
        gap = 100 * (planned - real)
        yield f"{file.stem}: plan {planned:.1%}, loadtest {real:.1%}, {gap:+.1f} points"
    for servers in (6, 1):
        workload = varied(from_file("accelerator"), {"devices": 100, "servers": servers})
        began = time.perf_counter()
        share = play(workload.replace(seconds=60, warm_up_s=0)).figures()["on_time_ratio"]
        took_s = time.perf_counter() - began
        yield f"a minute of 100 cameras, M = {servers}, {share:.0%} on time: {took_s:.1f} s"


def crowd(devices):
    """Ten times what two servers can take."""
    each_s, servers = 0.04, 2
    capacity = servers / each_s
    kind = {"count": devices, "per_second": 10 * capacity / devices, "deadline_ms": 500}
    kind |= {"call_ms": [0, 1000 * each_s]}
    workload = Workload(servers=servers, devices=[CAMERAS | kind], **TIMING)

    def describe(run):
        # By when they were answered: a queue that drains after the last offer adds nothing.
        ends_s = [offer.at_s + end.latency_s for offer, end in run.endings if end.cause is None]
        rate = sum(workload.warm_up_s <= at_s < workload.ends_s for at_s in ends_s)
        rate /= workload.seconds
        return f"{rate:.1f} frames a second on time, {rate / capacity:.1%} of capacity"

    yield f"{devices:,} devices offer {10 * capacity:.0f} frames a second; capacity {capacity:.0f}"
    yield from contest(workload, describe)


def slow_spell():
    spell = {"at_s": 1, "seconds": 3, "factor": 12}
    kind = {"count": 12, "deadline_ms": 200, "call_ms": [0, 20]}
    workload = Workload(servers=2, slow_spell=spell, devices=[CAMERAS | kind], **TIMING)
    workload = workload.replace(seconds=max(workload.seconds, 8))
    over_s = workload.warm_up_s + spell["at_s"] + spell["seconds"]

    def describe(run):
        missed_s = [offer.at_s - over_s for offer, end in run.endings if end.cause]
        after_s = [at_s for at_s in missed_s if at_s > 0]
        return (
            f"{len(after_s)} later frames missed, the last {max(after_s, default=0):.2f} s after "
            f"the spell (watched for {workload.ends_s - over_s:.0f} s)"
        )

    yield "for 3 s, calls take longer than the deadline"
    yield from contest(workload, describe)


def real_network():
    """ResNet-18 on one core. The other core is left to the devices and the server's own work."""
    handlers = ROOT / "benchmarks" / "resnet.py"
    kind = {"name": "camera", "count": 12, "per_second": 1, "deadline_ms": 1000}
    kind |= {"handler": "resnet", "items": f"{handlers}:frame"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, ROOT / "examples" / "resnet18.py", folder, "--frames"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        os.environ["BENCH_MODEL"] = str(Path(folder, "resnet18.onnx"))
        real = Workload(handlers=handlers, devices=[kind], **TIMING)
        for load in (0.7, 1.2, 2):
            model, (profile,) = emulated(real)
            each_ms = min(call_ms / size for size, call_ms in profile.measured_ms.items())
            due_ms = round(10 * profile.measured_ms[1])
            changes = {"per_second": 1000 * load / each_ms / kind["count"], "deadline_ms": due_ms}
            yield f"{load} times the capacity: {each_ms:.1f} ms a frame at best, due in {due_ms} ms"
            yield from contest_in_turns(varied(real, changes), varied(model, changes))


BENCHMARKS = {
    "accelerator": functools.partial(site, "accelerator"),
    "overloaded": functools.partial(site, "overloaded"),
    "round-trip": functools.partial(site, "round-trip"),
    "shared-uplink": functools.partial(site, "shared-uplink"),
    "tight-uplink": functools.partial(site, "tight-uplink"),
    "uneven-frames": functools.partial(site, "uneven-frames"),
    "two-models": functools.partial(site, "two-models"),
    "plan": plan_against_loadtest,
    "crowd-300": functools.partial(crowd, 300),
    "crowd-1000": functools.partial(crowd, 1000),
    "slow-spell": slow_spell,
    "resnet": real_network,
}
