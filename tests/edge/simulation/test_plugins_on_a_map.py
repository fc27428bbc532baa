"""A plug-in bids for many users at once only where that gives what it would give each alone."""

import numpy as np
import pytest

from tests.agent.roaming.places import assert_same_run, line_of_sites
from whittle_common.readers.loading import load_world
from whittle_edge import Learner, Scenario, policy, simulate
from whittle_edge.results.result import Result
from whittle_edge.simulation.networks import Network
from whittle_edge.simulation.simulator import simulate_world

SITES = line_of_sites(0, 300, 600, servers=[1, 2, 1])
CITY = Scenario(sites=SITES, movement="waypoint", speed_mps=(40, 90), users=15, slots=20)


def plain(tasks):
    return tasks.saving_mj + tasks.last.missed - tasks.price % 1


def reads_prices(tasks):
    return plain(tasks) * np.cos(np.sum(tasks.prices))


def reads_servers(tasks):
    return tasks.slots_left % (1 + tasks.servers)


def hides_its_reading(tasks):
    try:
        return plain(tasks) % (1 + tasks.prices[-1] ** 2)
    except Exception:
        return plain(tasks)


def across(tasks):
    return np.argsort(np.argsort(tasks.slack)) + tasks.saving_mj


class ByRow:
    waited = 0

    def __call__(self, tasks):
        self.waited = (self.waited + 1) * ~tasks.last.granted
        return self.waited + 0.1 * tasks.slack


class ByRowWithPrices(ByRow):
    def __call__(self, tasks):
        return super().__call__(tasks) + reads_prices(tasks)


class ReadsPricesLate(ByRow):
    """Later than any trial looks."""

    def __call__(self, tasks):
        return super().__call__(tasks) + (reads_prices(tasks) if tasks.slot > 12 else 0)


def each_alone(world):
    network = Network(world, record=True, fleet_users=1)
    list(network.run())
    return Result(world, network.outcomes(), [network.prices])


@pytest.mark.parametrize("bid", [reads_prices, across, ByRow, ByRowWithPrices, ReadsPricesLate])
def test_an_undeclared_policy_gives_what_it_does_with_each_user_alone(bid):
    world = load_world(CITY.replace(policy=bid))
    assert_same_run(simulate_world(world, record=True), each_alone(world))


@pytest.mark.parametrize(
    ("bid", "most_calls"),
    [(plain, 20), (reads_prices, 61), (reads_servers, 61), (hides_its_reading, 61)],
)
def test_a_per_user_policy_is_called_once_a_slot_or_once_a_cell(bid, most_calls):
    calls = []
    counted = policy("counted", per_user=True)(lambda tasks: calls.append(1) or bid(tasks))
    result = simulate(CITY, policy=counted)
    assert len(calls) <= most_calls
    assert_same_run(result, each_alone(load_world(CITY.replace(policy=counted))))


def test_an_undeclared_policy_that_passes_its_trial_is_called_once_a_slot():
    calls = []
    simulate(CITY, policy=lambda tasks: calls.append(len(tasks.names)) or plain(tasks))
    assert calls == [15] * 20


def test_simulate_warns_of_a_policy_that_looks_across_users_who_roam():
    with pytest.warns(UserWarning, match="looks across users"):
        simulate(CITY, policy=across)


def test_only_a_per_user_policy_is_spared_idle_slots():
    tasks = {"user": ["a", "a"], "arrival": [0, 300], "duration": [2, 2], "subtasks": [9, 9]}
    for per_user, expected in ((True, [0, 1, 300, 301]), (False, list(range(302)))):
        slots = []
        bid = policy("mine", per_user=per_user)(lambda t: slots.append(t.slot) or t.slack)  # noqa: B023
        simulate(tasks=tasks, cpu_ghz=1, policy=bid)
        assert slots == expected


@pytest.mark.parametrize(("pooling", "hosted"), [(0.0, 15), (0.5, 1)])
def test_a_learner_is_given_all_users_unless_it_looks_across_them(pooling, hosted):
    sizes = set()

    class Last(Learner):
        def __init__(self, context):
            self.seen_mj = context.start_mj
            sizes.add(len(self.seen_mj))

        def observe(self, slot, rows, saving_mj):
            self.seen_mj[rows] = saving_mj

        def estimate(self, slot):
            return self.seen_mj + pooling * self.seen_mj.max()

    world = load_world(CITY.replace(learner=Last))
    result = simulate_world(world, record=True)
    assert sizes == {hosted}
    assert_same_run(result, each_alone(world))
