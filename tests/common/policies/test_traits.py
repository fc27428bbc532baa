"""What a policy declares, and the baselines."""

import numpy as np
import pytest

from tests.common.policies.views import view_of
from tests.support import write
from user_agent.fleet.fleet import Fleet
from whittle_common.policies import builtin
from whittle_common.policies.registry import POLICIES, Traits, traits_of
from whittle_common.protocol.messages import Rules
from whittle_common.readers.loading import load_world
from whittle_edge import NO_BID, InputError, Scenario, policy, run, simulate

CLOUD = Scenario(users=20, servers=2, slots=30, cloud_price_mj=4)


def figures(scenario=CLOUD, how=simulate, **settings):
    return {key: v for key, v in how(scenario, **settings).summary.items() if key != "policy"}


def finish_again():
    return lambda tasks: builtin.finish(tasks)


def test_like_takes_a_built_ins_traits_but_not_its_promise_to_be_per_user():
    mine = policy("mine", like="finish")(finish_again())
    assert figures(policy=mine) == figures(policy="finish") != figures(policy=finish_again())
    assert traits_of(mine).plans_in_seconds and not traits_of(mine).per_user
    assert traits_of(policy("mine", like="finish", bid_unit="mj")(mine)).bid_unit == "mj"
    assert figures(policy=policy("mine", cloud="finish")(finish_again())) == figures(policy=mine)


def test_a_cloud_rule_says_who_goes_and_gets_the_parameters_that_it_names():
    def bid(tasks, chosen="", V=1):
        return tasks.slack * V

    def named(tasks, chosen=""):
        return [name == chosen for name in tasks.names]

    mine = policy("mine", cloud=named)(bid)
    users = simulate(CLOUD, policy=mine, params="chosen=user-7,V=2").users
    assert users["user"][users["cloud_batches"] > 0].tolist() == ["user-7"]


@pytest.mark.parametrize(
    ("rule", "complaint"),
    [
        (lambda tasks: tasks.saving_mj, "cloud rule of 'mine' gave .* True or False"),
        (lambda tasks: True, "cloud rule of 'mine' must return one number per user"),
        (lambda tasks: tasks.nothing, "cloud rule of 'mine' raised AttributeError"),
    ],
)
def test_a_faulty_cloud_rule_is_named(rule, complaint):
    with pytest.raises(InputError, match=complaint):
        simulate(CLOUD, policy=policy("mine", cloud=rule)(finish_again()))


@pytest.mark.parametrize(
    ("declared", "complaint"),
    [
        ({"like": "finnish"}, "did you mean 'finish'"),
        ({"cloud": 3}, "cloud must be a function"),
        ({"bid_unit": "joules"}, "bid_unit must be one of mj, chance, rank"),
        ({"central": True, "per_user": True}, "not both"),
    ],
)
def test_a_wrong_declaration_is_refused(declared, complaint):
    with pytest.raises(InputError, match=complaint):
        policy("mine", **declared)


class Holder:
    def bid(self, tasks):
        return tasks.slack


@pytest.mark.parametrize("item", [builtin.finish, Holder().bid])
def test_declaring_a_policy_anew_leaves_the_first_as_it_was(item):
    before = traits_of(item)
    assert traits_of(policy("mine", central=True)(item)) == Traits(central=True)
    assert traits_of(item) == before


@pytest.mark.parametrize("cloud", ["finish", lambda tasks: tasks.uniform() < 0.3])
def test_a_central_policy_has_its_traits_and_its_draws_live(cloud):
    mine = policy("mine", central=True, order="stlw", cloud=cloud)(lambda tasks: tasks.uniform(3))
    assert figures(how=run, policy=mine, per_stream=7, seed=5) == figures(policy=mine, seed=5)


def test_an_agent_needs_a_central_policys_file_only_for_its_own_cloud_rule():
    def follow(cloud):
        mine = policy("mine", central=True, cloud=cloud)(finish_again())
        rules = Rules.of(Scenario(policy=mine))
        POLICIES._items.pop("mine")
        fleet = Fleet(load_world(CLOUD))
        fleet.adopt(rules, None, from_start=True)
        fleet.end_slot(np.zeros(20, bool))

    follow("finish")
    with pytest.raises(InputError, match="'mine', which this agent lacks"):
        follow(lambda tasks: tasks.slack > 0)


def test_a_policy_that_had_a_baselines_name_before_it_keeps_working(tmp_path, monkeypatch):
    code = "from whittle_edge import policy\nbid = policy('random')(lambda t: -t.slack)\n"
    spec = f"{write(tmp_path / 'mine.py', code)}:random"
    assert figures(policy=spec) == figures(policy="lst") != figures(policy="random")
    monkeypatch.setattr(POLICIES, "built_in", POLICIES.built_in)
    monkeypatch.setattr(POLICIES, "_items", dict(POLICIES._items))
    policy("random")(lambda tasks: -tasks.slack)
    assert figures(policy="random") == figures(policy="lst")


def test_local_uses_neither_edge_nor_cloud():
    alone = figures(servers=0, cloud_price_mj=None)
    assert figures(policy="local", servers=0) == alone | {"cloud_batches": 0}
    assert figures(policy="local")["grants"] == 0


def test_random_serves_all_alike_and_anew_with_each_seed():
    busy = {"user": list("abcd"), "arrival": [0] * 4, "duration": [400] * 4, "subtasks": [9999] * 4}
    first, other = (simulate(policy="random", tasks=busy, servers=1, seed=s) for s in (0, 1))
    # Each count is binomial, with a mean of 100 and a deviation of 8.7.
    assert first.users["grants"].sum() == 400 and abs(first.users["grants"] - 100).max() < 35
    assert (first.grants["user"] == other.grants["user"]).mean() < 0.4


def test_draws_are_independent_of_each_other_and_must_be_numbered():
    tasks = Fleet(load_world(Scenario(users=2000))).view(np.zeros(0))
    assert abs(np.corrcoef(tasks.uniform(), tasks.uniform(1))[0, 1]) < 0.1
    with pytest.raises(InputError, match="a draw is a whole number"):
        tasks.uniform(0.5)


def test_lyapunov_weighs_the_backlog_against_the_saving():
    bid = POLICIES.find("lyapunov")
    assert bid(view_of(5, 12, 4, 2.0), V=6).tolist() == [2 + 12 * 3 / 6]
    assert bid(view_of(5, 2, 4, -1.0), V=6).tolist() == [NO_BID]
    queues, energy = (simulate(policy="lyapunov", params={"V": V}, servers=20) for V in (0.1, 1e3))
    assert queues.slots["backlog"].sum() < energy.slots["backlog"].sum()
    assert queues.summary["energy_saved_j"] < energy.summary["energy_saved_j"]
    with pytest.raises(InputError, match="V of policy 'lyapunov' must be above 0"):
        simulate(policy="lyapunov", params="V=0")
