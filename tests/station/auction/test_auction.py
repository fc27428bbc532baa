from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bs_server.auction.auction import Auction
from bs_server.auction.shares import WINDOW_SLOTS
from tests.common.policies.views import view_of
from whittle_common.model.randomness import Purpose, bits, user_keys
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import numbered_names
from whittle_common.policies.registry import POLICIES
from whittle_common.protocol.messages import Offers, Reason


def keys_of(users):
    return user_keys(0, numbered_names("user", users))


def offers_of(bids, slack=None, work=None):
    states = () if slack is None else (np.array(slack, float), np.array(work))
    return Offers(np.ones(len(bids), bool), np.array(bids, float), *states)


def literal_kahn(priority, slack, work, feasible):
    def precedes(m, n):
        no_larger = slack[m] <= slack[n] and work[m] <= work[n]
        differs = (slack[m], work[m]) != (slack[n], work[n])
        return no_larger and differs and not (feasible and slack[m] < 0)

    left, order = set(range(len(slack))), []
    while left:
        free = [n for n in left if not any(precedes(m, n) for m in left)]
        order.append(max(free, key=priority.__getitem__))
        left.remove(order[-1])
    return order


USER = st.tuples(
    st.integers(0, 12), st.integers(1, 4), st.integers(1, 7), st.sampled_from([1, 2, 3])
)


@settings(max_examples=150)
@given(st.lists(USER, min_size=1, max_size=24), st.sampled_from(["stlw", "stlw-feasible"]))
def test_stlw_grants_the_first_users_of_a_literal_kahn_order(users, policy):
    bids, tau, work, k = map(np.array, zip(*users, strict=True))
    slack, keys = (tau * k - work) / k, keys_of(len(users))
    priority = list(zip(bids.tolist(), bits(keys, Purpose.TIE, 5).tolist(), strict=True))
    order = literal_kahn(priority, slack, work, policy == "stlw-feasible")
    for servers in range(len(users) + 2):
        auction = Auction(Scenario(policy=policy), servers)
        granted = auction.decide(5, keys, offers_of(bids, slack, work))
        assert set(np.flatnonzero(granted)) == set(order[:servers])


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=30), st.integers(0, 31))
def test_the_highest_bids_win_as_a_full_sort_would_have_it(bids, servers):
    keys = keys_of(len(bids))
    ties = bits(keys, Purpose.TIE, 9).tolist()
    order = sorted(range(len(bids)), key=lambda n: (bids[n], ties[n]), reverse=True)
    granted = Auction(Scenario(), servers).decide(9, keys, offers_of(bids))
    assert set(np.flatnonzero(granted)) == set(order[:servers])


def test_ties_favour_no_name_and_no_seat():
    auction, keys, wins = Auction(Scenario(), 1), keys_of(4), np.zeros(4)
    for slot in range(2000):
        granted = auction.decide(slot, keys, offers_of([1, 1, 1, 1]))
        assert (auction.decide(slot, keys[::-1], offers_of([1, 1, 1, 1]))[::-1] == granted).all()
        wins += granted
    assert wins == pytest.approx([500] * 4, abs=80)


@pytest.mark.parametrize(("servers", "price"), [(1, 7), (2, 3), (3, 0), (4, 0)])
def test_the_price_lies_between_the_last_winner_and_the_first_loser(servers, price):
    auction = Auction(Scenario(), servers)
    auction.decide(0, keys_of(3), offers_of([5, 9, 1]))
    assert auction.prices.tolist() == [price]


def test_bids_and_states_that_cannot_be_true_win_nothing_and_block_nobody():
    auction = Auction(Scenario(policy="stlw"), 3)
    bids = [np.nan, np.inf, -np.inf, 9, 9, 9, 9, 1]
    slack, work = [0, 0, 0, np.nan, -5, 0, 0, 3], [1, 1, 1, 1, 2, 0, -(2**63), 4]
    granted = auction.decide(0, keys_of(8), offers_of(bids, slack, work))
    assert np.flatnonzero(granted).tolist() == [7]
    assert auction.rejected == Counter({Reason.NOT_FINITE: 3, Reason.IMPOSSIBLE_STATE: 4})


@pytest.mark.parametrize("policy", ["priced", "finish"])
def test_prices_set_by_liars_leave_honest_bids_finite(policy):
    auction, largest = Auction(Scenario(), 1), np.finfo(float).max
    for slot in range(20):
        auction.decide(slot, keys_of(2), offers_of([largest if slot > 7 else -largest] * 2))
    with np.errstate(over="raise"):
        bids = POLICIES.find(policy)(view_of(5, 9, 2, 3.0, prices=auction.prices))
    assert np.isfinite(bids).all()


def test_max_share_caps_every_window_even_for_a_user_that_rejoins():
    auction, keys, won = Auction(Scenario(max_share=0.3), 1), keys_of(2), []
    for slot in range(400):
        away = slot % 7 == 0
        granted = auction.decide(slot, keys[away:], offers_of([1e300, 1][away:]))
        won.append(not away and granted[0])
    per_window = np.convolve(won, np.ones(WINDOW_SLOTS), "valid")
    assert per_window.max() == 0.3 * WINDOW_SLOTS
    assert auction.capped > 0
