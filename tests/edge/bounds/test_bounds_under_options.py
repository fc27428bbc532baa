"""The hindsight bound against exhaustive search under each option, and what is declined."""

import dataclasses
import functools
import itertools
import math

import numpy as np
import pytest

from tests.edge.bounds.test_hindsight_bound import small_world
from whittle_common.model.channel import true_link
from whittle_common.readers.loading import load_world
from whittle_edge import Scenario
from whittle_edge.bounds import BoundDeclined, chains
from whittle_edge.bounds.exact import optimum
from whittle_edge.bounds.hindsight import hindsight_bound
from whittle_edge.bounds.market import Objective
from whittle_edge.bounds.relaxed import relaxed_bound
from whittle_edge.bounds.windows import Windows
from whittle_edge.simulation.simulator import simulate_world

UPLINK = {"uplink_limit": True, "slot_seconds": 0.004}
CLOUD = {"cloud_price_mj": 2, "cloud_delay_slots": 1}
OPTIONS = {
    "uplink": UPLINK,
    "cloud": CLOUD,
    "drop lost": {"drop_lost": True},
    "by deadline": {"queue": "deadline"},
    "all but the band": UPLINK | CLOUD | {"drop_lost": True, "queue": "deadline"},
    "band": {"band_hz": 8e3, "servers": 2},
    "band and cloud": {"band_hz": 8e3, "servers": 2} | CLOUD,
    "band and uplink": {"band_hz": 8e3, "servers": 2, "uplink_limit": True, "slot_seconds": 0.02},
}
SPLITS = np.linspace(0.02, 0.98, 49).tolist()


def exhaustive(world, counting_completions):
    """Every choice of grants, cloud batches and splits of the band, in plain Python."""
    scenario, devices, trace = world.scenario, world.devices, Windows.of(world).tasks
    tasks, speedup = range(len(trace)), devices.speedup[trace.user].tolist()
    user, arrival, deadline = (c.tolist() for c in (trace.user, trace.arrival, trace.deadline))
    band_hz, servers = scenario.band_hz, world.sites[0].servers

    @functools.cache
    def batch(n, slot, width_hz):
        """Its subtasks, and its saving."""
        moment = slot if world.radio else arrival[n]
        saving, rate = true_link(devices, world.radio, np.array([user[n]]), moment)[:, 0]
        if math.isnan(saving):
            return 0, 0
        saving = saving if math.isnan(trace.saving_mj[n]) else trace.saving_mj[n]
        bits, size = devices.columns["subtask_bits"][user[n]], speedup[n]
        if width_hz:
            own, rate = rate, width_hz * math.log2(1 + (2 ** (rate / 1e6) - 1) * 1e6 / width_hz)
            saving -= 1000 * size * bits * devices.power_w[user[n]] * (1 / rate - 1 / own)
        if scenario.uplink_limit:
            size = min(size, int(rate * scenario.slot_seconds / bits))
        return size, saving * size / speedup[n]

    def moves(held, slot):
        """The most that can be earned, by the subtasks that each held task gets done."""
        found = {}
        for ways in itertools.product("lgc" if scenario.cloud_price_mj else "lg", repeat=len(held)):
            waits = (deadline[n] - slot + 1 > scenario.cloud_delay_slots for n in held)
            if ways.count("g") > servers or any(
                w == "c" and not ok for w, ok in zip(ways, waits, strict=True)
            ):
                continue
            for split in SPLITS if band_hz and ways.count("g") == 2 else [1]:
                parts, done, earned = iter([split, 1 - split]), [], 0
                for n, way in zip(held, ways, strict=True):
                    part = next(parts) if way == "g" and band_hz else 1 / max(servers, 1)
                    size, saving = (
                        (0, 0) if way == "l" else batch(n, slot, band_hz and band_hz * part)
                    )
                    done.append(max(size, 1))
                    earned += saving - (scenario.cloud_price_mj if way == "c" else 0)
                found[tuple(done)] = max(found.get(tuple(done), -math.inf), earned)
        return found

    def cost(n, left):
        quadratic = scenario.penalty == "quadratic"
        plain = (
            scenario.alpha * left**2 if quadratic else (scenario.alpha + 0.1 * left**2) * (left > 0)
        )
        return plain * (1 if trace.weight is None else trace.weight[n])

    moves = functools.cache(moves)

    @functools.cache
    def best(slot, left):
        if slot == world.slots:
            return 0
        live = [n for n in tasks if left[n] and arrival[n] <= slot <= deadline[n]]
        if scenario.drop_lost:
            live = [n for n in live if left[n] <= speedup[n] * (deadline[n] - slot + 1)]
        if scenario.queue == "deadline":
            live.sort(key=deadline.__getitem__)
        held = tuple({user[n]: n for n in reversed(live)}.values())
        due, values = [n for n in tasks if deadline[n] == slot], []
        for done, earned in moves(held, slot).items():
            after = list(left)
            for n, size in zip(held, done, strict=True):
                after[n] = max(after[n] - size, 0)
            now = (earned - sum(cost(n, after[n]) for n in due)) * scenario.discount**slot
            now = sum(after[n] == 0 for n in due) if counting_completions else now
            values.append(now + best(slot + 1, tuple(after[n] * (n not in due) for n in tasks)))
        return max(values)

    return best(0, tuple(trace.subtasks.tolist()))


def weighted_world(seed, workload, **settings):
    world = small_world(seed, workload, savings="physical", **settings)
    if world.trace is None:
        return world
    weight = np.random.default_rng(seed).choice([0, 0.5, 1, 6], len(world.trace))
    return dataclasses.replace(world, trace=dataclasses.replace(world.trace, weight=weight))


@pytest.mark.parametrize("workload", ["generated", "queued"])
@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(s, marks=pytest.mark.slow) for s in range(3, 21))]
)
def test_the_optimum_lies_between_a_policy_and_the_bound(seed, option, workload):
    world = weighted_world(seed, workload, **OPTIONS[option], band_rule="equal", policy="priced")
    bound, played = hindsight_bound(world), simulate_world(world, record=False).summary
    assert played["reward"] - 1e-6 <= exhaustive(world, False) <= bound.reward[0]
    assert played["completed"] <= exhaustive(world, True) <= bound.completed[0]


@pytest.mark.parametrize("settings", [{}, UPLINK, CLOUD, {"drop_lost": True}], ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_a_queue_is_planned_exactly_when_nobody_competes(seed, settings, monkeypatch):
    monkeypatch.setattr(
        "whittle_edge.bounds.hindsight.chained", lambda w: np.ones(len(w.chain), bool)
    )
    world = weighted_world(seed, "queued", servers=3, **settings)
    bound = hindsight_bound(world)
    assert bound.reward[0] == pytest.approx(exhaustive(world, False), abs=1e-6)
    assert bound.completed[0] == exhaustive(world, True)


@pytest.mark.parametrize("settings", [{}, UPLINK, {"drop_lost": True}], ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_stays_one_where_queues_are_too_long_to_plan_exactly(seed, settings, monkeypatch):
    monkeypatch.setattr(chains, "STATES_LIMIT", 0)
    world = weighted_world(seed, "queued", **settings)
    bound = hindsight_bound(world)
    assert bound.reward[0] >= exhaustive(world, False)
    assert bound.completed[0] >= exhaustive(world, True)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_the_rent_makes_the_bound_the_optimum_when_only_the_band_is_scarce(seed):
    scenario = Scenario(
        users=2, servers=2, slots=5, band_hz=4e4, cpu_ghz=1, max_duration=1, seed=seed
    )
    world = load_world(scenario)
    assert hindsight_bound(world).reward[0] == pytest.approx(exhaustive(world, False), rel=1e-3)


@pytest.mark.parametrize(
    ("bound", "settings", "reason"),
    [
        (hindsight_bound, {"battery_j": 1}, "batteries"),
        (relaxed_bound, {"battery_j": 1}, "batteries"),
        (relaxed_bound, {"band_hz": 1e5}, "band"),
        (relaxed_bound, UPLINK, "uplink"),
        (relaxed_bound, CLOUD, "cloud"),
        (relaxed_bound, {"devices": {"weight": [2]}}, "weights"),
    ],
)
def test_a_bound_that_would_not_hold_is_declined_with_the_reason(bound, settings, reason):
    with pytest.raises(BoundDeclined, match=reason):
        bound(load_world(Scenario(**settings)))


@pytest.mark.parametrize("settings", [{}, UPLINK | {"drop_lost": True}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_the_integer_programme_finds_what_exhaustive_search_does(seed, settings):
    world = weighted_world(seed, "queued", **settings)
    for objective, counting in ((Objective.reward(world), False), (Objective.misses(), True)):
        counted = counting * hindsight_bound(world).tasks[0]
        found = np.array(optimum(Windows.of(world), objective)) + counted
        assert found == pytest.approx([exhaustive(world, counting)] * 2, abs=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_under_drop_lost_both_bounds_are_those_of_the_problem_that_was_run(seed):
    scenario = Scenario(users=12, servers=3, slots=16, seed=seed)
    kept, dropped = (load_world(scenario.replace(drop_lost=drops)) for drops in (False, True))
    best, _ = optimum(Windows.of(dropped), Objective.reward(dropped))
    bound, without = hindsight_bound(dropped), hindsight_bound(kept).reward[0]
    assert 0 <= bound.reward[0] - best < 0.2 * (without - best)
    assert bound.loose == ""
    assert relaxed_bound(dropped) < relaxed_bound(kept)


def test_the_relaxed_bound_under_drop_lost_is_attained_where_nothing_can_be_granted():
    scenario = Scenario(
        users=4000, servers=0, slots=30, max_duration=3, discount=0.8, drop_lost=True
    )
    world = load_world(scenario)
    played = simulate_world(world, record=False).summary["reward"]
    assert relaxed_bound(world)[0] == pytest.approx(played, rel=0.02)


def test_a_penalty_of_ones_own_is_bounded_only_if_it_rises():
    def world(penalty):
        return load_world(Scenario(users=6, servers=2, slots=12, penalty=penalty))

    for bound in (lambda w: hindsight_bound(w).reward, relaxed_bound):
        assert bound(world(lambda x: 5 + 0.1 * x**2)) == pytest.approx(bound(world("step")))
        with pytest.raises(BoundDeclined, match="never falls"):
            bound(world(lambda x: 1 / x))
