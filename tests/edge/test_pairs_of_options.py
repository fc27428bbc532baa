"""What must hold under every option, tried on every two of them.

`make test` takes every twelfth pair, and the slow tests take the rest.
"""

import itertools

import numpy as np
import pytest

from tests.edge.options import figures, pairs
from whittle_edge import as_policy, compare, simulate
from whittle_edge.gym import CellEnv, CellVectorEnv
from whittle_edge.zoo import FEATURES, parallel_env

pytestmark = pytest.mark.filterwarnings("ignore:.*(has no effect|by the default rule)")
WEIGHTS = np.sin(np.arange(len(FEATURES))) / 4
TEACHERS = ("finish", "priced", "edf", "lyapunov", "whittle")


@pytest.fixture(params=["some", pytest.param("the rest", marks=pytest.mark.slow)])
def each_pair(request):
    def chosen(without=()):
        for number, (name, scenario) in enumerate(pairs(without)):
            if (number % 12 == 0) == (request.param == "some"):
                teacher = TEACHERS[number % len(TEACHERS)]
                params = {"V": 0.3} if teacher == "lyapunov" else {}
                yield name, scenario.replace(policy=teacher, params=params)

    return chosen


def by_row(observation):
    """Looks at every column, and abstains for some."""
    assert np.isfinite(observation.astype(np.float32) ** 2).all()
    return np.sin(np.log1p(np.abs(observation)).sum(axis=-1)) + 0.5


def by_features(observations):
    return (observations * WEIGHTS).sum(axis=-1) + 0.1


def test_an_agent_for_the_cell_scores_the_same_deployed(each_pair):
    for name, scenario in each_pair():
        env = CellEnv(scenario)
        observation, over = env.reset()[0], False
        while not over:
            assert observation in env.observation_space, name
            observation, _, _, over, info = env.step(by_row(observation))
        deployed = simulate(scenario, policy=env.as_policy(by_row), params=(), record=False)
        assert figures(deployed.summary) == figures(info["summary"]), name


def test_an_agent_per_user_scores_the_same_deployed(each_pair):
    for (name, scenario), alike in zip(each_pair(), itertools.cycle([False, True])):
        env = parallel_env(scenario, like=scenario.policy if alike else None)
        observations, _ = env.reset()
        while env.agents:
            observations, *_, infos = env.step({u: by_features(o) for u, o in observations.items()})
        policy = (env.as_policy if alike else as_policy)(by_features, per_user=True)
        deployed = simulate(scenario, policy=policy, params=(), record=False)
        assert figures(deployed.summary) == figures(infos["user-0"]["summary"]), name


def test_each_cell_of_a_vector_gives_what_it_would_alone(each_pair):
    for name, scenario in each_pair():
        envs, alone = CellVectorEnv(2, scenario.replace(slots=12)), CellEnv(scenario, slots=12)
        many, one, over = envs.reset(seed=3)[0], alone.reset(seed=4)[0], False
        while not over:
            assert (many[1] == one).all(), name
            many, rewards, _, _, infos = envs.step(by_row(many))
            one, reward, _, over, info = alone.step(by_row(one))
            assert (rewards[1], *np.ravel(infos["price"][1])) == (reward, *np.ravel(info["price"]))
        assert all(
            list(infos["summary"][k][1:]) == [v] for k, v in info["summary"].items() if k != "sites"
        ), name


def test_a_runs_tables_given_back_repeat_it(each_pair):
    # A task's row holds one saving, and under these two it changes within a task.
    for name, scenario in each_pair(without=("drawn savings", "radio log")):
        first = simulate(scenario)
        again = simulate(scenario, tasks=first.tasks, devices=first.devices, record=False)
        assert again.summary == first.summary, name


def test_no_policy_passes_a_bound_and_a_loose_one_says_so(each_pair):
    for name, scenario in each_pair(without=("batteries", "some batteries")):
        found = compare(
            scenario.replace(params=(), slots=12), policies="priced", bounds=True, seeds=1, jobs=1
        )
        rows = {row["policy"]: row for row in found.summary}
        if "hindsight" not in rows:
            assert any(note.startswith("no hindsight bound") for note in found.notes), name
            continue
        for figure in ("reward", "completion_ratio"):
            assert rows["priced"][figure] <= rows["hindsight"][figure], name
        if any(option in name for option in ("share cap", "priced handover", "deadline queue")):
            assert any("hindsight bound is loose" in note for note in found.notes), name
