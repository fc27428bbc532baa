import functools
import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.common.policies.views import view_of
from whittle_common.model.tasks import grants_needed
from whittle_common.policies.planning import HORIZON, completion_value, price_levels, reward_value
from whittle_common.policies.registry import NO_BID, POLICIES


def bid(policy, *state, **options):
    return POLICIES.find(policy)(view_of(*state, **options))[0]


def advantage(tau, b, k, saving, cost, beta, prices):
    """Q(grant) - Q(none) by plain recursion, when later grants cost one of `prices`."""

    def after(tau, b):
        return -cost(max(b, 0)) if tau == 1 else beta * value(tau - 1, max(b, 0))

    @functools.cache
    def value(tau, b):
        if b == 0:
            return 0.0
        options = [max(after(tau, b - 1), saving - p + after(tau, b - k)) for p in prices]
        return sum(options) / len(options)

    return saving + after(tau, b - k) - after(tau, b - 1)


def exact_index(*problem):
    """The charge for a grant at which taking it and leaving it are equally good."""
    return brentq(lambda charge: advantage(*problem, [charge]) - charge, -1, 1e4, xtol=1e-12)


def step(x):
    return 5 + 0.1 * x * x if x else 0


@pytest.mark.parametrize(("k", "saving"), list(itertools.product([1, 2, 3, 5], [0, 0.7, 9])))
def test_the_index_is_the_exact_one_in_every_small_state(k, saving):
    for tau, b in itertools.product(range(1, 6), range(1, 16)):
        exact = exact_index(tau, b, k, saving, lambda x: 0.5 * x * x, 0.9)
        ours = bid("whittle", tau, b, k, saving, penalty="quadratic", alpha=0.5, discount=0.9)
        assert ours == pytest.approx(exact, abs=1e-8), (tau, b)


def test_under_the_step_penalty_the_closed_form_can_be_above_the_exact_index():
    assert bid("whittle", 2, 4, 2) == pytest.approx(0.99 * 5.1)
    assert exact_index(2, 4, 2, 0, step, 0.99) < 3


@pytest.mark.parametrize(
    ("policy", "state", "expected"),
    [
        ("edf", (4, 9, 3, -2.0), -4),
        ("lst", (4, 9, 2, -2.0), 0.5),
        ("greedy", (4, 9, 2, 3.0), 3),
        ("greedy", (1, 4, 2, 8.0), 8 - 5.4),
        ("greedy", (1, 4, 2, 3.0), NO_BID),
        ("whittle", (4, 2, 2, -0.1), NO_BID),
        ("stlw", (4, 2, 2, -0.1), NO_BID),
        ("whittle", (1, 2, 2, -0.1), 5.0),
        ("priced", (4, 2, 2, -0.1), NO_BID),
    ],
)
def test_bids_follow_their_formulas(policy, state, expected):
    assert bid(policy, *state) == pytest.approx(expected)


def test_equal_slacks_are_equal_floats():
    assert 1 - 2 / 3 != 2 - 5 / 3
    assert len(set(view_of([1, 2, 2], [2, 5, 10], [3, 3, 6]).slack)) == 1
    assert len(set(view_of([2, 3], [1, 4], 3).slack)) == 1


LEVELS = np.array([0.0, 0.1, 0.2, 0.3, 0.7])


def test_a_priced_plan_is_the_exact_dynamic_programme():
    states = list(itertools.product(range(1, 8), range(1, 20), [1, 2, 5], [-1.0, 2.5]))
    levels = np.outer(LEVELS, np.random.default_rng(0).uniform(0, 20, len(states)))
    ours = reward_value(view_of(*map(np.array, zip(*states, strict=True))), levels)
    exact = [advantage(*s, step, 0.99, own) for s, own in zip(states, levels.T, strict=True)]
    assert ours == pytest.approx(exact)


def test_priced_plans_against_prices_pulled_towards_its_own_index():
    index = 2 + 0.99**2 * step(9 - 3 * 2 - 1)
    later = 0.94 * (4 + index) / 2
    assert bid("priced", 3, 9, 3, 2.0, prices=[4.0] * 20) == pytest.approx(
        advantage(3, 9, 3, 2.0, step, 0.99, [later])
    )


def test_priced_bids_its_whole_saving_when_more_work_is_queued():
    alone, queueing = POLICIES.find("priced")(view_of([9, 9], 6, 3, 5.0, queued=[0, 1]))
    assert 0 < alone < queueing == 5


def test_a_plan_to_finish_is_the_exact_dynamic_programme():
    states = list(itertools.product(range(1, 8), range(1, 20), [1, 2, 5]))
    tau, b, k = map(np.array, zip(*states, strict=True))
    ours = completion_value(tau, grants_needed(tau, b, k), LEVELS[:, None])
    assert ours == pytest.approx([advantage(*state, 0, bool, 1, LEVELS) for state in states])


def test_price_levels_are_quantiles_moved_towards_each_present_price():
    levels = price_levels(np.arange(20.0)[None, ::-1], pull=0.5, present=np.array([10.0, 0.0]))
    assert levels.T.tolist() == [[2, 6, 10, 14, 18], [0, 1, 5, 9, 13]]


def test_finish_serves_tight_tasks_first_and_spends_the_rest_on_energy_even_over_long_deadlines():
    tau = 30 * HORIZON
    work, saving = [2 * tau, tau + 100, tau, tau, 2 * tau + 1, tau], [-1, 0, -1, 9, 2, -1]
    view = view_of(tau, work, 2, saving, prices=[0, 0, 1e-4, 2e-4], queued=[0, 0, 1, 0, 1, 0])
    tight, easy, queueing, alone, lost, wasteful = POLICIES.find("finish")(view)
    assert tight > easy > queueing > alone > lost > 0
    assert wasteful == NO_BID
