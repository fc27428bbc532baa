"""The order of a user's tasks, giving up lost ones, and tasks that count for more."""

import numpy as np
import pytest

from tests.agent.fleet.test_every_part import assert_same
from tests.support import ROOT
from user_agent.fleet import queues
from user_agent.fleet.fleet import Fleet
from whittle_common.policies import states
from whittle_common.readers.loading import load_world
from whittle_edge import Scenario, run, simulate

CELL = Scenario(cpu_ghz=1, servers=1)


def random_tasks(seed, count=60):
    rng = np.random.default_rng(seed)
    ranges = {"arrival": (0, 40), "duration": (1, 12), "subtasks": (0, 12), "weight": (0, 4)}
    return {"user": rng.choice(list("abc"), count)} | {
        column: rng.integers(*span, count) for column, span in ranges.items()
    }


def test_an_urgent_task_interrupts_a_lax_one_only_in_a_queue_by_deadline():
    tasks = {"user": ["a", "a"], "arrival": [0, 1], "duration": [30, 2], "subtasks": [10, 1]}
    by_arrival, by_deadline = (
        simulate(CELL, tasks=tasks, policy="edf", queue=queue) for queue in ("arrival", "deadline")
    )
    assert by_arrival.summary["completed"] == 1
    # The lax task keeps what it had done: five granted slots, and one that it gave way in.
    assert by_deadline.tasks["finished"].tolist() == [5, 1]


def test_dropping_lost_tasks_saves_those_behind_them():
    tasks = {"user": ["a"] * 20, "arrival": range(0, 40, 2), "duration": [8] * 20}
    scenario = CELL.replace(tasks=tasks | {"subtasks": [6] * 20}, policy="finish")
    assert simulate(scenario).summary["completed"] == 6
    dropping = simulate(scenario, drop_lost=True).summary
    assert (dropping["completed"], dropping["tasks"]) == (15, 20)


@pytest.mark.parametrize("seed", range(5))
def test_choosing_anew_each_slot_by_arrival_is_the_plain_queue(seed, monkeypatch):
    scenario = Scenario(tasks=random_tasks(seed), servers=1, policy="priced", learner="bayes")
    plain = simulate(scenario)
    monkeypatch.setattr(queues, "TraceWorkload", queues.ChoosingWorkload)
    assert_same(plain, simulate(scenario))


def test_a_queue_by_deadline_that_drops_is_the_same_live():
    scenario = CELL.replace(
        tasks=random_tasks(0), queue="deadline", drop_lost=True, policy="finish"
    )
    assert_same(simulate(scenario), run(scenario, per_stream=2))


@pytest.mark.parametrize("policy", ["whittle", "greedy", "priced", "finish"])
@pytest.mark.parametrize("heavy", ["a", "b"])
def test_the_heavier_of_two_equal_tasks_gets_the_only_server(policy, heavy):
    tasks = {"user": ["a", "b"], "arrival": [0, 0], "duration": [1, 1], "subtasks": [2, 2]}
    tasks |= {"saving_mj": [1, 1], "weight": [3 if user == heavy else 2 for user in "ab"]}
    if policy == "greedy":
        # It bids the slot's reward if granted, so it prefers the lighter of two lost tasks.
        tasks |= {"subtasks": [3, 3], "saving_mj": [20, 20]}
    result = simulate(CELL, tasks=tasks, policy=policy)
    assert (result.grants["user"].tolist() == [heavy]) == (policy != "greedy")


def test_a_task_without_a_weight_takes_its_devices():
    tasks = {"user": list("aab"), "arrival": [0, 1, 2], "duration": [1] * 3, "subtasks": [2] * 3}
    devices = {"user": ["a", "b"], "weight": [4, None]}
    result = simulate(
        tasks=tasks | {"weight": [2, None, None]}, devices=devices, servers=0, discount=1
    )
    assert result.tasks["weight"].tolist() == [2, 4, 1]
    assert result.summary["reward"] == pytest.approx(-7 * 5.1)


@pytest.mark.parametrize("policy", ["whittle", "priced", "finish"])
def test_weights_of_one_change_nothing(policy):
    cell = Scenario(users=20, servers=5, slots=40, policy=policy)
    assert simulate(cell, devices={"weight": [1] * 20}).summary == simulate(cell).summary


@pytest.mark.parametrize(("queue", "behind"), [("arrival", [3, 5]), ("deadline", [5, 7])])
def test_a_policy_can_list_the_tasks_that_wait(queue, behind):
    tasks = {"arrival": [0, 1, 1], "duration": [30, 4, 9], "subtasks": [8, 3, 5]}
    fleet = Fleet(load_world(CELL.replace(tasks=tasks, users=1, queue=queue)))
    fleet.end_slot(np.zeros(1, bool))
    waiting = fleet.view(np.zeros(0)).waiting()
    assert (waiting.user.tolist(), waiting.subtasks.tolist()) == ([0, 0], behind)
    assert waiting.slots_left.tolist() == ([4, 9] if queue == "arrival" else [9, 29])


REPLAN = f"{ROOT / 'examples' / 'replan.py'}:replan"


def test_replanning_hurries_the_task_that_holds_up_a_tight_one():
    # Each first task can do without grants, but behind a's waits one that has no slot to lose.
    tasks = {"user": list("aabb"), "arrival": [0] * 4, "duration": [2, 2, 6, 12]}
    scenario = CELL.replace(tasks=tasks | {"subtasks": [2, 2, 6, 6], "saving_mj": [1, 1, 5, 5]})
    completed = [simulate(scenario, policy=p).summary["completed"] for p in ("finish", REPLAN)]
    assert completed == [3, 4]


@pytest.mark.slow
def test_a_station_is_told_of_the_same_queues_live():
    scenario = CELL.replace(tasks=random_tasks(1), policy=REPLAN, drop_lost=True)
    assert_same(simulate(scenario), run(scenario, per_stream=2))


def test_a_station_lists_each_users_first_three_waiting_tasks():
    tasks = {"user": list("aaaaabb"), "arrival": [0] * 7, "duration": range(2, 9)}
    fleet = Fleet(load_world(CELL.replace(tasks=tasks | {"subtasks": range(11, 18)})))
    fixed = {"slot": 0, "names": "ab", "penalty": None, "discount": 1, "prices": None}
    waiting = states.view_of(states.state_of(fleet.view(np.zeros(0))), **fixed).waiting()
    assert (waiting.user.tolist(), waiting.subtasks.tolist()) == ([0, 0, 0, 1], [12, 13, 14, 17])
    assert (waiting.slots_left.tolist(), waiting.weight) == ([3, 4, 5, 8], None)
