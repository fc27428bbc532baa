import functools
import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from common.planning import HORIZON, completion_value, price_levels, reward_value
from common.policies import NO_BID, POLICIES
from tests.core.views import view_of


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


PRICES = [0.0, 0.3, 0.1, 0.7, 0.2]


def test_a_priced_plan_is_the_exact_dynamic_programme():
    states = list(itertools.product(range(1, 8), range(1, 20), [1, 2, 5], [-1.0, 2.5]))
    prices = [10 * price for price in PRICES]
    levels = list(price_levels(np.array(prices)))
    ours = reward_value(view_of(*map(np.array, zip(*states, strict=True)), prices=prices))
    assert ours == pytest.approx([advantage(*state, step, 0.99, levels) for state in states])


def test_a_plan_to_finish_is_the_exact_dynamic_programme():
    states = list(itertools.product(range(1, 8), range(1, 20), [1, 2, 5]))
    levels = list(price_levels(np.array(PRICES)))
    ours = completion_value(view_of(*map(np.array, zip(*states, strict=True)), prices=PRICES))
    assert ours == pytest.approx([advantage(*state, 0, bool, 1, levels) for state in states])


def test_a_deadline_of_hundreds_of_slots_is_planned_sensibly():
    tau = 30 * HORIZON
    alone, easy, tight, lost = completion_value(
        view_of(tau, [tau, tau + 100, 2 * tau, 2 * tau + 1], 2, prices=[0, 0, 1e-4, 2e-4, 3e-4])
    )
    assert alone == lost == 0
    assert 0 <= easy < tight
