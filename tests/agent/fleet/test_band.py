"""The shared band: a user's choice of width, the station's division, and the rent."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from bs_server.auction.auction import Auction
from tests.support import PATIENCE_S
from whittle_common.model.uplink import Uplinks
from whittle_common.protocol import codec
from whittle_common.protocol.messages import BandTerms, Decision, Offers, Reason
from whittle_edge import Scenario, run, simulate


def decide(auction, asked_hz):
    users = len(asked_hz)
    offers = Offers(np.ones(users, bool), np.arange(users, 0.0, -1), width_hz=np.array(asked_hz))
    auction.decide(0, np.arange(users, dtype=np.uint64), offers)
    return auction.band.widths_hz.tolist()


@pytest.mark.parametrize("rent_mj", [1e-12, 1e-6, 1e-3, 10])
@pytest.mark.parametrize("signal_hz", [30, 1e4, 1e7, 1e12])
def test_a_user_picks_the_width_that_a_numerical_search_does(signal_hz, rent_mj):
    def cost_mj(log_hz):
        hz = math.exp(log_hz)
        return 1000 * 4 * 150 * 0.2 / (hz * math.log2(1 + signal_hz / hz)) + rent_mj * hz

    rate_bps = 1e6 * math.log2(1 + signal_hz / 1e6)
    links = Uplinks(Scenario(), *(np.array([each]) for each in (4, 150.0, 0.2, rate_bps)))
    chosen_hz = links.cheapest_width_hz(rent_mj, 1e6)[0]
    found = minimize_scalar(cost_mj, bounds=(-5, math.log(1e6)), method="bounded")
    assert chosen_hz <= 1e6
    assert cost_mj(math.log(chosen_hz)) <= found.fun * (1 + 1e-10)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.floats(1, 1e12),
    st.sampled_from(["equal", "priced"]),
    st.integers(0, 9),
    st.lists(st.lists(st.floats() | st.floats(0, 1e5), max_size=12), min_size=1, max_size=4),
)
def test_the_widths_never_exceed_the_band_whatever_is_asked(band_hz, rule, servers, slots):
    auction = Auction(Scenario(band_hz=band_hz, band_rule=rule), servers)
    for asked_hz in slots:
        widths_hz = decide(auction, asked_hz)
        assert [hz > 0 for hz in widths_hz] == [user < servers for user in range(len(asked_hz))]
        assert sum(widths_hz) <= band_hz
        if rule == "priced":
            assert 0 < auction.band.terms.rent_mj[0] < math.inf
            assert sum(widths_hz) == pytest.approx(band_hz * any(widths_hz))


@pytest.mark.parametrize(
    ("asked_hz", "widths_hz", "factor"),
    [
        ([900, 300, 5000], [750, 250, 0], 1.2),
        ([30, 10], [750, 250], 0.5),
        ([1e9, 1e3], [500, 500], 2),
        ([math.nan, 250], [2000 / 3, 1000 / 3], 0.75),
    ],
)
def test_the_winners_fill_the_band_and_move_the_rent(asked_hz, widths_hz, factor):
    auction = Auction(Scenario(band_hz=1000), 2)
    before = auction.band.terms.rent_mj[0]
    assert decide(auction, asked_hz) == pytest.approx(widths_hz)
    assert auction.band.terms.rent_mj[0] == pytest.approx(before * factor)


def test_an_agent_that_names_no_width_asks_for_an_equal_share():
    auction = Auction(Scenario(band_hz=1000), 2)
    asking = Offers(np.ones(1, bool), np.ones(1), width_hz=np.array([125.0]))
    offers = Offers.join([Offers(np.ones(1, bool), np.ones(1)), asking])
    auction.decide(0, np.arange(2, dtype=np.uint64), offers)
    assert auction.band.widths_hz == pytest.approx([800, 200])


def test_a_report_with_too_few_widths_is_set_aside():
    offers = Offers(np.ones(2, bool), np.ones(2), width_hz=np.ones(1))
    assert Auction(Scenario(band_hz=1000), 2).misfit(offers, 2) == Reason.IMPOSSIBLE_STATE


@pytest.mark.parametrize("widths_hz", [[], [0.0], [math.nan], [1001.0]])
def test_an_agent_refuses_a_grant_without_a_possible_width(widths_hz):
    terms = BandTerms(1000.0, np.array([500.0]), None)
    decision = Decision(1, 0, np.ones(1, bool), np.zeros(0), 1, band=terms, width_hz=widths_hz)
    with pytest.raises(codec.WireError, match="width"):
        codec.decode_downward(codec.encode_downward(decision))


def test_equal_shares_are_like_channels_of_that_width():
    cell = Scenario(users=20, servers=5, slots=50)
    shared = simulate(cell, band_hz=1e5, band_rule="equal")
    assert set(shared.grants["band_hz"]) == {2e4}
    assert shared.summary == pytest.approx(simulate(cell, bandwidth_hz=2e4).summary)


def test_a_rent_earns_more_than_equal_shares():
    cell = Scenario(users=40, servers=12, slots=60, band_hz=4e4, policy="priced")
    equal, rented = (simulate(cell, band_rule=rule).summary for rule in ("equal", "priced"))
    assert rented["reward"] > 1.03 * equal["reward"]


def test_an_agent_started_by_hand_learns_of_the_band_from_its_server(processes):
    flags = ("--expect", 8, "--servers", 3, "--slots", 30, "--band-hz", 1e4, "--json")
    server = processes.server(*flags)
    processes.agent(server.address, "user", "--count", 8, "--per-stream", 3)
    assert server.wait(PATIENCE_S) == 0
    simulated = simulate(users=8, servers=3, slots=30, band_hz=1e4).summary
    assert json.loads(server.output)["reward"] == pytest.approx(simulated["reward"])


def test_the_rent_falls_through_a_lull_in_a_trace_as_it_does_live():
    tasks = {"arrival": [0] * 4 + [9] * 4 + [50] * 4, "duration": [4] * 12, "subtasks": [9] * 12}
    scenario = Scenario(tasks=tasks, users=4, servers=2, band_hz=1e4)
    simulated = simulate(scenario, record=False).summary
    assert simulated == simulate(scenario).summary == run(scenario, per_stream=4).summary
