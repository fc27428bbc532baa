"""Short timings after imports, in a form that the release's code runs too.

python benchmarks/probes.py NAME ARGUMENT...    prints seconds
"""

import logging
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from user_agent.fleet.fleet import Fleet
from whittle_edge import Scenario, compare, simulate

if "common.scenario" in sys.modules:
    from common.loading import load_world
else:
    from whittle_common.readers.loading import load_world


def timed(work, rounds=5):
    """The median, after one round that loads whatever is lazy."""
    times = []
    for _ in range(rounds + 1):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def seeds(count, setting, name):
    return timed(lambda: compare(seeds=int(count), jobs=1, **{setting: [name]}), rounds=3)


def milan(path):
    columns = "user=SrcName,arrival=GenerationTime,duration=DDL,subtasks=TaskSize"
    settings = {"servers": 3, "slot_seconds": 1, "subtask_size": 4, "map": columns}
    return timed(lambda: simulate(tasks=path, **settings))


def eua(users, sites=None):
    return timed(lambda: simulate(devices=users, sites=sites, record=False))


def two_tasks(gap):
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder) / "tasks.csv"
        trace.write_text(f"user,arrival,duration,subtasks\na,0,5,9\na,{gap},5,9\n")
        return timed(lambda: simulate(tasks=trace), rounds=3)


def lone_slot(policy, slots=2000):
    """In a cell whose price changes every slot, and which grants every other bid."""
    world = load_world(Scenario(users=1, policy=policy))
    prices = np.random.default_rng(0).uniform(0, 1, slots + 20)

    def live():
        fleet = Fleet(world)
        for slot in range(slots):
            fleet.end_slot(fleet.offers(prices[slot : slot + 20]).bidding & bool(slot % 2))

    return timed(live) / slots


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(globals()[sys.argv[1]](*sys.argv[2:]))
