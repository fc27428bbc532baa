"""Whole simulated runs, checked against a slow replay of their own tables."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness import numpy_baseline
from tests.support import write
from user_agent.learning import LEARNERS
from whittle_common.policies.registry import POLICIES
from whittle_edge import policy, simulate
from whittle_edge.simulation import simulator

WORKLOAD = ("user", "arrival", "duration", "subtasks", "saving_mj")


def rows(table, columns=None):
    return list(zip(*(table[column].tolist() for column in columns or table), strict=True))


@pytest.mark.parametrize("policy", POLICIES.built_in)
@settings(max_examples=12)
@given(
    users=st.integers(1, 14),
    servers=st.integers(0, 6),
    seed=st.integers(0, 2**40),
    task_shape=st.sampled_from(["needs-edge", "independent"]),
    cpu_ghz=st.sampled_from([(0.2, 0.6, 1.0), (2.0, 0.8)]),
)
def test_every_grant_and_subtask_is_accounted_for(policy, **scenario):
    result = simulate(policy=policy, slots=30, **scenario)
    grants = set(rows(result.grants))
    assert max(Counter(slot for slot, _ in grants).values(), default=0) <= scenario["servers"]
    speedup = dict(rows(result.devices, ("user", "speedup")))
    reward = energy_mj = ended = completed = 0
    for user, arrival, duration, left, saving_mj, unfinished, *_ in rows(result.tasks):
        k, deadline = speedup[user], arrival + duration - 1
        for slot in range(arrival, min(deadline + 1, 30)):
            granted = left > 0 and (slot, user) in grants
            if granted:
                grants.remove((slot, user))
                reward += 0.99**slot * saving_mj
                energy_mj += saving_mj * min(left, k) / k
            left = max(left - (k if granted else 1), 0)
        assert unfinished == (left if deadline < 30 else None)
        if deadline < 30:
            ended, completed = ended + 1, completed + (left == 0)
            reward -= 0.99**deadline * (5 + 0.1 * left**2) * (left > 0)
    assert not grants, "these went to users without work"
    summary = result.summary
    assert (summary["tasks"], summary["completed"]) == (ended, completed)
    assert summary["grants"] == len(result.grants["slot"])
    assert summary["reward"] == pytest.approx(reward)
    assert summary["energy_saved_j"] == pytest.approx(energy_mj / 1000)


@pytest.mark.parametrize(
    "change",
    [{"policy": name} for name in POLICIES.built_in]
    + [{"learner": name} for name in LEARNERS.built_in]
    + [{"users": 30}, {"servers": 1}],
    ids=str,
)
def test_a_users_workload_depends_on_nothing_but_the_seed(change):
    base = {"users": 8, "slots": 40, "seed": 3}
    expected = rows(simulate(**base).tasks, WORKLOAD)
    theirs = rows(simulate(**base | change).tasks, WORKLOAD)
    assert [row for row in theirs if int(row[0].split("-")[1]) < 8] == expected


@pytest.mark.parametrize("policy", POLICIES.built_in)
def test_how_users_are_split_into_arrays_changes_nothing(policy, monkeypatch):
    scenario = {"users": 23, "slots": 25, "policy": policy, "learner": "psbl"}
    whole = simulate(**scenario)
    monkeypatch.setattr(simulator, "_FLEET_USERS", 3)
    split = simulate(**scenario)
    assert split.summary == whole.summary
    assert rows(split.grants) == rows(whole.grants)


@pytest.mark.parametrize("savings", ["physical", "gaussian", "laplace"])
def test_the_short_cuts_for_large_and_for_small_arrays_change_nothing(savings, monkeypatch):
    scenario = {"users": 9000, "slots": 25, "learner": "mle", "savings": savings, "record": False}
    whole = simulate(**scenario).summary
    monkeypatch.setattr(simulator, "_FLEET_USERS", 250)
    assert simulate(**scenario).summary == whole


def test_generated_tasks_need_the_edge_and_are_possible_with_it():
    result = simulate(users=300, cpu_ghz=1.0)
    shapes = Counter(rows(result.tasks, ("duration", "subtasks")))
    assert set(shapes) == {(d, b) for d in range(1, 11) for b in range(d + 1, 2 * d + 1)}
    assert max(shapes.values()) < 2 * min(shapes.values())


def test_a_large_cell_agrees_with_a_separate_implementation():
    completion, reward = numpy_baseline.simulate(20_000, 9_000, 60, seed=0)
    summary = simulate(users=20_000, slots=60, record=False).summary
    assert summary["completion_ratio"] == pytest.approx(completion, abs=0.015)
    assert summary["reward"] == pytest.approx(reward, rel=0.03)


def trace(tmp_path, lines, **scenario):
    path = write(tmp_path / "t.csv", "user,arrival,duration,subtasks,saving_mj\n" + lines)
    return simulate(tasks=path, cpu_ghz=0.4, discount=0.5, **scenario)


def test_a_trace_task_waits_its_turn_with_its_deadline_running(tmp_path):
    lines = "a,0,10,3,1\na,1,2,4,1\na,1,5,4,1\na,2,1,0,1\na,9,1,1,1\n"
    result = trace(tmp_path, lines, servers=0)
    # The first takes slots 0 to 2, so the second is missed whole; the third gets slots 3 to 5.
    assert result.tasks["unfinished"].tolist() == [0, 4, 1, 0, 0]
    summary = result.summary
    assert (summary["slots"], summary["tasks"], summary["completed"]) == (10, 5, 3)
    assert summary["reward"] == pytest.approx(-(0.5**2) * 6.6 - 0.5**5 * 5.1)


def test_a_policy_sees_how_many_tasks_wait(tmp_path):
    seen = []
    policy("counting")(lambda tasks: seen.append(int(tasks.queued[0])) or tasks.slack)
    lines = "a,0,10,3,1\na,1,2,4,1\na,1,5,4,1\na,2,1,0,1\na,2,5,9,1\n"
    trace(tmp_path, lines, servers=0, policy="counting", slots=8)
    assert seen == [0, 2, 3, 1, 1, 1, 0, 0]


def test_a_finished_trace_task_frees_its_user_at_once(tmp_path):
    result = trace(tmp_path, "a,0,50,5,2\na,1,1,5,3\n", servers=1)
    assert result.grants["slot"].tolist() == [0, 1]
    assert result.summary["reward"] == pytest.approx(2 + 0.5 * 3)


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.sampled_from("ab"), st.integers(0, 8), st.integers(1, 6), st.integers(0, 12)),
        min_size=1,
        max_size=10,
    )
)
def test_queues_in_a_trace_match_a_task_by_task_replay(tmp_path_factory, tasks):
    lines = "".join(f"{user},{arrival},{d},{b},1\n" for user, arrival, d, b in tasks)
    result = trace(tmp_path_factory.mktemp("trace"), lines, servers=1, policy="edf")
    grants, free_at, expected = set(rows(result.grants)), {"a": 0, "b": 0}, []
    for user, arrival, duration, subtasks in sorted(tasks):
        slot, left = max(arrival, free_at[user]), subtasks
        while left > 0 and slot < arrival + duration:
            left, slot = max(left - (5 if (slot, user) in grants else 1), 0), slot + 1
            free_at[user] = slot
        expected.append((user, arrival, duration, subtasks, left))
    assert sorted(rows(result.tasks, (*WORKLOAD[:4], "unfinished"))) == sorted(expected)


def test_tasks_without_users_are_dealt_in_turn_by_arrival(tmp_path):
    path = write(tmp_path / "t.csv", "arrival,subtasks\n5,1\n0,1\n9,1\n2,1\n")
    tasks = simulate(tasks=path, users=3, duration=2).tasks
    assert rows(tasks, ("arrival", "user")) == [
        (0, "user-0"),
        (2, "user-1"),
        (5, "user-2"),
        (9, "user-0"),
    ]


def test_a_map_of_two_distant_sites_equals_two_separate_runs(tmp_path):
    towns = {"north": (60.0, 3), "south": (-30.0, "")}
    site_rows = {town: f"{town},{lat},10,{servers}\n" for town, (lat, servers) in towns.items()}
    user_rows = {
        town: "".join(f"{town}-{n},{lat + 0.0002 * (n + 1)},10\n" for n in range(9))
        for town, (lat, _) in towns.items()
    }
    sites = write(
        tmp_path / "s.csv", "site,latitude,longitude,servers\n" + "".join(site_rows.values())
    )
    devices = write(tmp_path / "d.csv", "user,latitude,longitude\n" + "".join(user_rows.values()))
    together = simulate(sites=sites, devices=devices, servers=2, slots=60)
    # A degree of latitude is 111.195 km.
    assert together.devices["distance_m"][:9] == pytest.approx(22.239 * np.arange(1, 10), rel=1e-4)
    grants = []
    for site, servers in zip(together.summary["sites"], (3, 2), strict=True):
        own = [
            row for row in rows(together.devices, ("user", "distance_m")) if site["site"] in row[0]
        ]
        lines = "".join(f"{user},{distance_m!r}\n" for user, distance_m in own)
        alone = simulate(
            devices=write(devices, "user,distance_m\n" + lines), servers=servers, slots=60
        )
        only_on_a_map = {"site": site["site"], "mean_users": 9, "arrivals": 0}
        assert site.items() - alone.summary.items() == only_on_a_map.items()
        grants += [(*grant, site["site"]) for grant in rows(alone.grants)]
    assert rows(together.grants, ("slot", "user", "site")) == sorted(grants)
