"""An arrival process, a penalty and a handover rule of one's own."""

import numpy as np
import pytest

from tests.agent.roaming.places import assert_same_run, line_of_sites, rows
from tests.support import write
from user_agent.fleet.fleet import Fleet
from whittle_common.protocol.messages import Rules
from whittle_common.readers.loading import load_world
from whittle_edge import InputError, Scenario, policy, run, simulate
from whittle_edge.simulation.networks import Network
from whittle_edge.simulation.trials import warn_of_own_parts

CELL = Scenario(users=8, servers=2, slots=30)
CITY = CELL.replace(hex_sites=3, servers=1, movement="waypoint", speed_mps=(50, 100))
OWN = """
import numpy as np

class Bursts:
    on = False

    def __call__(self, users):
        self.on = self.on ^ (users.uniform() < 0.3)
        return 0.9 * self.on, 3 + users.speedup % 3, 12

def linear(unfinished, alpha):
    return alpha + 2 * unfinished

def cheapest(users):
    cost = users.sites.usual_mj[users.near] + users.distance_m(users.near) / 2000
    best = users.near[np.arange(len(cost)), cost.argmin(axis=1)]
    return np.where((users.unmet_mj > 0) & (users.uniform() < 0.5), best, users.site)
"""


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        ({"arrivals": lambda users: 0.3}, {"arrival_probability": 0.3}),
        ({"penalty": lambda x, alpha: alpha * x**2}, {"penalty": "quadratic"}),
        ({"handover": lambda users: users.nearest}, {}),
    ],
)
def test_a_built_in_part_written_as_a_function_gives_the_same(own, built_in):
    city = CITY.replace(policy="priced")
    assert_same_run(simulate(city, **own), simulate(city, **built_in))


def test_an_arrival_process_may_give_the_tasks_shapes_and_only_idle_users_get_them():
    def every_third(users):
        return users.slot % 3 == 0, [2, 4], [5, 7]

    tasks = simulate(users=2, slots=10, arrivals=every_third).tasks
    shapes = zip(*(tasks[n] for n in ("user", "arrival", "duration", "subtasks")), strict=True)
    expected = [("user-0", slot, 2, 5) for slot in (0, 3, 6, 9)]
    assert sorted(shapes) == [*expected, ("user-1", 0, 4, 7), ("user-1", 6, 4, 7)]


def test_a_penalty_is_charged_for_what_is_left_and_nothing_for_a_completed_task():
    tasks = {"user": ["a", "b"], "arrival": [0, 0], "duration": [2, 2], "subtasks": [9, 2]}
    result = simulate(tasks=tasks, servers=0, discount=1, penalty=lambda x: 100 + x)
    assert result.users["reward"].tolist() == [-107, 0]


def test_a_handover_rule_sees_distances_and_moves_users_that_stand_still():
    def farthest_in_slot_two(users):
        far = users.near[0, users.distance_m(users.near)[0].argmax()]
        assert users.distance_m([far]).tolist() == [790]
        return [far if users.slot == 2 else users.site[0]]

    still = {"devices": {"user": ["a"], "x_m": [10], "y_m": [0]}, "slots": 5}
    result = simulate(sites=line_of_sites(0, 300, 800), handover=farthest_in_slot_two, **still)
    assert rows(result.handovers) == [(2, "a", "A", "C")]


@pytest.mark.filterwarnings("error:.*looks across users")
@pytest.mark.parametrize("movement", [None, pytest.param("waypoint", marks=pytest.mark.slow)])
def test_all_three_are_the_same_live(tmp_path, movement):
    file = write(tmp_path / "own.py", OWN)
    names = {"arrivals": "Bursts", "penalty": "linear", "handover": "cheapest"}
    own = {setting: f"{file}:{name}" for setting, name in names.items()}
    city = CITY.replace(users=12, movement=movement, speed_mps=(1, 15), policy="priced", **own)
    simulated = simulate(city)
    assert simulated.summary["handovers"]
    assert_same_run(simulated, run(city, processes=2))


def test_an_agent_that_lacks_the_stations_penalty_says_so(tmp_path):
    rules = Rules.of(Scenario(penalty=f"{write(tmp_path / 'own.py', OWN)}:linear"))
    with pytest.raises(InputError, match=r"penalty 'own.py:linear', which .* --penalty"):
        Fleet(load_world(CELL)).adopt(rules, None, from_start=True)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"arrivals": lambda users: 1.5}, "a chance from 0 to 1, not 1.5"),
        ({"arrivals": lambda users: None}, "a chance from 0 to 1, not nan"),
        ({"arrivals": lambda users: [0.5] * 3}, "for all or per user"),
        ({"arrivals": lambda users: (1, 3)}, r"or \(chance, duration, subtasks\)"),
        ({"arrivals": lambda users: (1, 11, 5)}, r"--max-duration \(10\), not 11"),
        ({"arrivals": lambda users: (1, 3, 2.5)}, "whole subtasks .* not 2.5"),
        ({"arrivals": "poisson"}, "unknown arrivals 'poisson'; give FILE.py:NAME"),
        ({"penalty": lambda x: -x}, "a penalty is finite, and not negative"),
        ({"penalty": lambda x: x.nothing}, "penalty 'lambda' raised AttributeError"),
        ({"penalty": "quadratc"}, "did you mean 'quadratic'"),
        ({"handover": lambda users: users.site + 3}, "sites are numbered from 0 to 2"),
        ({"handover": lambda users: users.site.fill(0)}, "read-only"),
        ({"handover": lambda users: 0}, "one number per user"),
    ],
)
def test_a_faulty_part_is_named(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        list(Network(load_world(CITY.replace(**settings))).run())


def test_the_series_by_slot_add_up_and_the_charge_falls_by_the_energy_used():
    scenario = CELL.replace(battery_j=(0.0005, 0.005), cloud_price_mj=2)
    result, network = simulate(scenario), Network(load_world(scenario))
    list(network.run())
    slots, summary = result.slots, result.summary
    assert slots["cloud_batches"].sum() == summary["cloud_batches"] > 0
    assert 0 < slots["flat_users"].max() <= summary["flat_users"]
    used_j = result.devices["battery_j"].sum() - slots["charge_j"][-1]
    assert used_j == pytest.approx(
        network.fleets[0].outcome().energy_used_mj.sum() / 1000, abs=1e-5
    )
    assert (np.diff(slots["charge_j"]) <= 0).all()


def by_chance(users):
    return np.random.default_rng(users.slot).random(len(users.names)) < 0.5


@pytest.mark.parametrize(
    ("settings", "culprit"),
    [
        ({"arrivals": by_chance}, "the arrival process 'by_chance'"),
        ({"handover": lambda users: np.roll(users.site, 1)}, "the handover rule"),
        (
            {"policy": policy("mine", per_user=True, cloud=by_chance)(lambda t: t.slack)},
            "cloud rule",
        ),
    ],
)
def test_a_part_that_depends_on_its_hosting_is_warned_of(settings, culprit):
    with pytest.warns(UserWarning, match=f"{culprit}.* looks across users or draws random"):
        warn_of_own_parts(CITY.replace(cloud_price_mj=1, **settings))
