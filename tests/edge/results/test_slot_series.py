"""What a recorded run says of each slot and task, against a replay of its grants."""

import numpy as np
import pytest

from user_agent.fleet.outcome import slot_series
from whittle_common.model.scenario import Scenario
from whittle_common.model.trace import NEVER
from whittle_common.readers.loading import load_world
from whittle_edge.simulation.networks import Network


def accounts_of(scenario, fleet_users):
    world = load_world(scenario)
    cell = Network(world, True, fleet_users)
    for _ in range(world.slots):
        cell.settle(cell.offers())
    return world, [outcome for _, outcome in cell.outcomes()]


@pytest.fixture(params=["generated", "queued"])
def scenario(request, tmp_path):
    if request.param == "generated":
        return Scenario(users=9, servers=3, slots=40, discount=1)
    draw = np.random.default_rng(1).integers
    rows = [f"u{draw(4)},{draw(40)},{draw(1, 12)},{draw(14)}\n" for _ in range(50)]
    (tmp_path / "tasks.csv").write_text("user,arrival,duration,subtasks\n" + "".join(rows))
    return Scenario(tasks=tmp_path / "tasks.csv", servers=1, slots=40, discount=1)


def test_finishing_slots_and_backlog_are_those_of_a_replay(scenario):
    world, (outcome,) = accounts_of(scenario, 100)
    tasks, granted = outcome.tasks, set(map(tuple, outcome.grants.T.tolist()))
    left, backlog = tasks.subtasks.copy(), []
    finished = np.where(left == 0, tasks.arrival, NEVER)
    for slot in range(world.slots):
        alive = (tasks.arrival <= slot) & (slot <= tasks.deadline) & (left > 0)
        backlog.append(left[alive].sum())
        for user in set(tasks.user[alive]):
            task = np.flatnonzero(alive & (tasks.user == user))[0]
            left[task] -= min(left[task], world.devices.speedup[user] ** ((slot, user) in granted))
            finished[task] = NEVER if left[task] else slot
    assert tasks.finished.tolist() == finished.tolist()
    assert NEVER in finished and finished.max() > 30
    assert slot_series([outcome])["backlog"].tolist() == backlog


def test_the_series_add_up_to_the_totals_however_users_are_hosted(scenario):
    _, (whole,) = accounts_of(scenario, 100)
    series, apart = slot_series([whole]), slot_series(accounts_of(scenario, 2)[1])
    assert all(series[name].tolist() == apart[name].tolist() for name in series)
    assert series["reward"].sum() == pytest.approx(whole.totals[2].sum())
    assert series["grants"].sum() == whole.grant_counts.sum()
