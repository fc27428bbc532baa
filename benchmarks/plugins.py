"""Policies of a user's own, each beside the same policy built in."""

import functools
import time

from benchmarks.timing import in_turns
from whittle_common.policies import builtin
from whittle_edge import compare, policy, simulate

CITY = {"hex_sites": 61, "movement": "waypoint", "users": 1000, "slots": 200, "record": False}


def renamed(name, reads_prices=False, **traits):
    """A new function each time, so that no run is spared its trial by an earlier one."""
    function = {"whittle": builtin.whittle_index, "finish": builtin.finish}[name]

    def bid(tasks):
        if reads_prices:
            len(tasks.prices)
        return function(tasks)

    return policy("mine", like=name, **traits)(bid)


def with_state(name):
    """The slowest kind: a class that keeps state and reads prices has an instance per user."""
    bid = renamed(name, reads_prices=True)

    class Counting:
        calls = 0

        def __call__(self, tasks):
            self.calls += 1
            return bid(tasks)

    return policy("mine", like=name)(Counting)


KINDS = {
    "built in": lambda name: name,
    "per_user": functools.partial(renamed, per_user=True),
    "per_user, reads prices": functools.partial(renamed, per_user=True, reads_prices=True),
    "undeclared": renamed,
    "undeclared, reads prices": functools.partial(renamed, reads_prices=True),
    "central": functools.partial(renamed, central=True),
    "a class with state that reads prices": with_state,
}


def timed(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def beside_built_in(label, run, name, kinds):
    measures = [lambda kind=kind: timed(lambda: run(KINDS[kind](name))) for kind in kinds]
    seconds = in_turns(*measures)
    for kind, each in zip(kinds, seconds, strict=True):
        yield f"{label}, {name}, {kind}: {each:.2f} s, {each / seconds[0]:.1f} x the time"


def in_a_city(**sizes):
    def run(bid):
        simulate(policy=bid, **CITY | sizes)

    for name in ("whittle", "finish"):
        yield from beside_built_in("61 sites, 1,000 moving users", run, name, list(KINDS))


def over_seeds(seeds=100):
    def run(bid):
        compare(policies=[bid], seeds=seeds, jobs=1)

    return beside_built_in(f"{seeds} seeds", run, "whittle", ["built in", "per_user", "undeclared"])


BENCHMARKS = {"plugin-city": in_a_city, "plugin-seeds": over_seeds}
