"""A cloud for those that get no grant."""

import numpy as np
import pytest

from user_agent.fleet.fleet import Fleet
from whittle_common.policies.registry import POLICIES
from whittle_common.readers.loading import load_world
from whittle_edge import Scenario, simulate

CELL = Scenario(users=30, servers=5, slots=50)


@pytest.mark.parametrize("policy", sorted(set(POLICIES.built_in) - {"local"}))
@pytest.mark.parametrize(("delay", "batches"), [(0, 5), (2, 3), (5, 0)])
def test_a_batch_earns_its_saving_less_the_price_while_there_is_time(policy, delay, batches):
    task = {"arrival": [0], "duration": [5], "subtasks": [10], "saving_mj": [70]}
    cell = Scenario(tasks=task, users=1, servers=0, cpu_ghz=1, discount=1, policy=policy)
    summary = simulate(cell, cloud_price_mj=3, cloud_delay_slots=delay).summary
    left = 5 - batches
    assert (summary["cloud_batches"], summary["grants"]) == (batches, 0)
    assert summary["reward"] == pytest.approx(67 * batches - (5 + 0.1 * left**2) * (left > 0))
    assert summary["energy_saved_j"] == pytest.approx(0.07 * batches)


@pytest.mark.parametrize("policy", POLICIES.built_in)
def test_a_cloud_too_dear_to_use_changes_nothing(policy):
    without = simulate(CELL, policy=policy).summary
    assert simulate(CELL, policy=policy, cloud_price_mj=1e9).summary == without | {
        "cloud_batches": 0
    }


@pytest.mark.parametrize("policy", ["whittle", "greedy", "priced"])
def test_no_task_that_can_wait_bids_more_than_the_clouds_price(policy):
    fleet = Fleet(load_world(CELL.replace(policy=policy, cloud_price_mj=2)))
    offers, tasks = fleet.offers(np.array([9.0])), fleet.view(np.array([9.0]))
    waits = tasks.slots_left[offers.bidding] > 2
    assert offers.bids[waits].max() == 2 < offers.bids[~waits].max()


@pytest.mark.parametrize(("policy", "figure"), [("priced", "reward"), ("finish", "completed")])
def test_the_cheaper_the_cloud_the_better_the_run(policy, figure):
    figures = [
        simulate(CELL, policy=policy, cloud_price_mj=x).summary[figure] for x in (None, 8, 1)
    ]
    assert figures[0] < figures[1] < figures[2]


def test_a_user_in_an_outage_cannot_reach_the_cloud():
    summary = simulate(CELL, channel={"time": [0, 1], "rate_bps": [0, 0]}, cloud_price_mj=0).summary
    assert summary["cloud_batches"] == 0
