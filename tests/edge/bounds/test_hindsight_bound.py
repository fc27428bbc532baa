"""The hindsight bound against exhaustive search, and against every policy."""

import functools
import itertools
import math

import numpy as np
import pytest

from tests.support import public_data
from whittle_common.model.channel import true_saving_mj
from whittle_common.model.records import RadioLog, TaskRows
from whittle_common.model.world import Inputs, World
from whittle_common.policies.registry import POLICIES
from whittle_common.readers.loading import load_world
from whittle_edge import Scenario
from whittle_edge.bounds import BoundDeclined, plans
from whittle_edge.bounds.hindsight import hindsight_bound
from whittle_edge.simulation.simulator import simulate_world


def exact_optimum(world, counting_completions):
    """Try every set of grants in every slot, on a model written again in plain Python."""
    scenario, users = world.scenario, range(len(world.devices))
    speedup = world.devices.speedup.tolist()
    table = simulate_world(world, record=True).tasks
    own_mj = world.trace.saving_mj if world.trace else None
    if world.trace:
        trace = world.trace
        rows = zip(trace.user, trace.arrival, trace.deadline, trace.subtasks, own_mj, strict=True)
    else:
        owners = [world.devices.names.index(name) for name in table["user"]]
        last = table["arrival"] + table["duration"] - 1
        rows = zip(owners, table["arrival"], last, table["subtasks"], itertools.repeat(math.nan))
    tasks = [(int(u), int(a), int(d), int(b), e) for u, a, d, b, e in rows]

    @functools.cache
    def saving(task, slot):
        user, arrival, _, _, own = tasks[task]
        moment = arrival if scenario.savings == "physical" and not world.radio else slot
        channel = true_saving_mj(world.devices, world.radio, np.array([user]), moment)[0]
        return channel if math.isnan(own) or math.isnan(channel) else own

    def cost(left):
        if scenario.penalty == "quadratic":
            return scenario.alpha * left**2
        return scenario.alpha + 0.1 * left**2 if left else 0

    @functools.cache
    def best(slot, left):
        if slot == world.slots:
            return 0
        live = [n for n, task in enumerate(tasks) if left[n] and task[1] <= slot <= task[2]]
        held = [next((n for n in live if tasks[n][0] == user), None) for user in users]
        held = [n for n in held if n is not None]
        able = [n for n in held if not math.isnan(saving(n, slot))]
        values = []
        for count in range(world.sites[0].servers + 1):
            for granted in itertools.combinations(able, count):
                after = list(left)
                for n in held:
                    after[n] = max(after[n] - (speedup[tasks[n][0]] if n in granted else 1), 0)
                due = [n for n, task in enumerate(tasks) if task[2] == slot]
                now = sum(saving(n, slot) for n in granted) - sum(cost(after[n]) for n in due)
                now *= scenario.discount**slot
                if counting_completions:
                    now = sum(after[n] == 0 for n in due)
                for n in due:
                    after[n] = 0
                values.append(now + best(slot + 1, tuple(after)))
        return max(values)

    return best(0, tuple(task[3] for task in tasks))


def small_world(seed, workload, **settings):
    """Three users over eight slots, with the channel, penalty and discount varying by seed."""
    rng = np.random.default_rng(seed)
    channel = ("physical", "gaussian", "log")[seed % 3]
    scenario = Scenario(
        users=3,
        servers=1,
        slots=8,
        seed=seed,
        max_duration=4,
        max_subtasks=9,
        cpu_ghz=(0.4, 0.6, 1.0, 2.0),
        discount=rng.choice([0.7, 0.99, 1.0]),
        alpha=rng.choice([0.0, 0.5, 5.0]),
        penalty=str(rng.choice(["step", "quadratic"])),
        task_shape=str(rng.choice(["needs-edge", "independent"])),
        savings="gaussian" if channel == "gaussian" else "physical",
        coherence=2,
    ).replace(**settings)
    logs = tasks = None
    if channel == "log":
        logs = [RadioLog(None, "rate_bps", rng.choice([0, 2e4, 1e5, 1e6], 11))]
    if workload == "queued":
        arrival = np.sort(rng.integers(0, 6, 8))
        own_mj = np.where(rng.random(8) < 0.5, rng.normal(2, 3, 8), np.nan)
        deadline = arrival + rng.integers(0, 6, 8)
        tasks = TaskRows(None, None, arrival, deadline, rng.integers(0, 8, 8), own_mj)
    return World.build(scenario, Inputs(tasks=tasks, logs=logs))


@pytest.mark.parametrize("workload", ["generated", "queued"])
@pytest.mark.parametrize("seed", range(30))
def test_the_optimum_of_a_small_cell_lies_between_a_policy_and_the_bound(seed, workload):
    world = small_world(seed, workload)
    bound, played = hindsight_bound(world), simulate_world(world, record=False).summary
    assert played["reward"] - 1e-9 <= exact_optimum(world, False) <= bound.reward[0]
    assert played["completed"] <= exact_optimum(world, True) <= bound.completed[0]
    assert bound.tasks[0] == played["tasks"]


@pytest.mark.parametrize("servers", [0, 3])
@pytest.mark.parametrize("seed", range(9))
def test_the_bound_is_the_optimum_when_nobody_competes(seed, servers):
    world = small_world(seed, "generated", servers=servers)
    bound = hindsight_bound(world)
    assert bound.reward[0] == pytest.approx(exact_optimum(world, False), abs=1e-6)
    assert bound.completed[0] == exact_optimum(world, True)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_stays_one_when_long_windows_force_a_coarser_plan(seed, monkeypatch):
    monkeypatch.setattr(plans, "_OPTIONS_PER_TASK", 1 + seed % 2)
    world = small_world(seed, "generated", servers=3, cpu_ghz=1.0, max_duration=8)
    assert hindsight_bound(world).reward[0] >= exact_optimum(world, False)


def test_a_task_that_waited_in_its_queue_may_take_a_later_grant_than_it_could_alone():
    # Alone, the second task would be done after slot 0, in an outage. Behind the first, it is
    # still there in slot 3, when the link is back.
    numbers = (np.array(column) for column in ([0, 0], [5, 5], [3, 1], [1.0, 7.0]))
    log = RadioLog("user-0", "rate_bps", np.array([0, 0, 0, 1e6, 1e6, 1e6]))
    scenario = Scenario(users=1, servers=1, discount=1)
    world = World.build(scenario, Inputs(tasks=TaskRows(None, None, *numbers), logs=[log]))
    assert simulate_world(world, record=False).summary["reward"] == 7
    assert hindsight_bound(world).reward[0] == pytest.approx(7)


def test_no_policy_passes_the_bound_and_the_best_come_near_it():
    scenario = Scenario(users=60, servers=18, slots=80)
    bound = hindsight_bound(load_world(scenario))
    results = [
        simulate_world(load_world(scenario.replace(policy=name)), record=False).summary
        for name in POLICIES.built_in
    ]
    assert 0.98 <= max(result["reward"] for result in results) / bound.reward[0] <= 1
    assert 0.94 <= max(result["completed"] for result in results) / bound.completed[0] <= 1


@pytest.mark.parametrize("policy", ["whittle", "edf", "finish"])
def test_no_policy_passes_the_bound_on_a_public_trace_with_long_queues(policy):
    scenario = Scenario(
        tasks=public_data("topo4mec/milan.csv"),
        map="user=SrcName,arrival=GenerationTime,duration=DDL,subtasks=TaskSize",
        slot_seconds=1,
        subtask_size=4,
        servers=2,
        slots=250,
        policy=policy,
    )
    world = load_world(scenario)
    bound, played = hindsight_bound(world), simulate_world(world, record=False).summary
    assert played["reward"] <= bound.reward[0]
    assert played["completed"] <= bound.completed[0] <= played["tasks"]


def test_a_run_without_tasks_is_bounded_by_nothing_earned():
    bound = hindsight_bound(load_world(Scenario(users=3, slots=5, arrival_probability=0)))
    assert (bound.reward[0], bound.completed[0], bound.tasks[0]) == (0, 0, 0)


def test_a_run_too_large_to_plan_is_declined_before_any_work():
    with pytest.raises(BoundDeclined, match="fewer users or slots"):
        hindsight_bound(load_world(Scenario(users=100, slots=1_000_000)))
