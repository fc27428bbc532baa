"""All of a map's sites stepped as one array give what each gives alone."""

import numpy as np
import pytest

from bs_server.auction.auction import Auction
from tests.support import write
from whittle_common.model.randomness import user_keys
from whittle_common.model.scenario import Scenario
from whittle_common.policies.registry import POLICIES
from whittle_common.protocol.messages import Offers
from whittle_edge import simulate
from whittle_edge.simulation import simulator


@pytest.mark.parametrize("policy", ["whittle", "stlw", "stlw-feasible"])
@pytest.mark.parametrize(("count", "most", "users"), [(12, 3, 70), (3, 9, 50), (300, 1, 400)])
def test_auctions_in_many_cells_are_each_cells_own(policy, count, most, users):
    random = np.random.default_rng(count)
    scenario = Scenario(policy=policy, max_share=0.06 if count == 12 else 1)
    servers = random.integers(0, most + 1, count)
    keys = user_keys(0, [str(number) for number in range(users)])
    together, apart = Auction(scenario, servers), [Auction(scenario, int(m)) for m in servers]
    for slot in range(2 if count > 100 else 25):
        cells, bidding = random.integers(0, count, users), random.random(users) < 0.8
        bids, slack = random.integers(-2, 3, (2, users)) / 2
        work = random.integers(2, 6, users)

        def offers(rows):
            own = rows & bidding  # noqa: B023
            return Offers(bidding[rows], bids[own], slack[own], work[own])  # noqa: B023

        granted = together.decide(slot, keys, offers(cells >= 0), cells=cells)
        for cell, auction in enumerate(apart):
            own = cells == cell
            assert granted[own].tolist() == auction.decide(slot, keys[own], offers(own)).tolist()
            assert together.prices[cell].tolist() == auction.prices.tolist()


@pytest.fixture
def town(tmp_path):
    """Forty users around seven sites, of which one has no server and one no user."""
    places = np.random.default_rng(1).uniform(0, 0.01, (46, 2))
    users = "".join(f"{north},{east}\n" for north, east in places[6:])
    sites = "".join(f"{n},{e},{m}\n" for (n, e), m in zip(places, (2, 1, 0, 3, 2, 1), strict=False))
    return {
        "devices": write(tmp_path / "users.csv", "latitude,longitude\n" + users),
        "sites": write(tmp_path / "sites.csv", "latitude,longitude,servers\n" + sites + "1,1,2\n"),
        "slots": 25,
    }


@pytest.mark.parametrize("policy", POLICIES.built_in)
def test_a_map_stepped_together_equals_its_sites_one_by_one(policy, town, monkeypatch):
    monkeypatch.setattr(simulator, "_FLEET_USERS", 25)
    together = simulate(policy=policy, learner="bayes", **town)
    monkeypatch.setattr(simulator, "can_mix_cells", lambda scenario: False)
    apart = simulate(policy=policy, learner="bayes", **town)
    assert together.summary == apart.summary
    for column in ("slot", "user"):
        assert together.grants[column].tolist() == apart.grants[column].tolist()


def test_a_plugin_sees_one_cell_at_a_time(town, tmp_path):
    plugin = write(
        tmp_path / "spy.py",
        "def bid(tasks):\n"
        "    assert tasks.prices.ndim == 1 and tasks.cells is None\n"
        f"    with open({str(tmp_path / 'seen')!r}, 'a') as seen:\n"
        "        print(*tasks.names, file=seen)\n"
        "    return tasks.saving_mj\n",
    )
    devices = simulate(policy=f"{plugin}:bid", **town).devices
    cells = {" ".join(devices["user"][devices["site"] == site]) for site in devices["site"]}
    assert set((tmp_path / "seen").read_text().splitlines()) == cells
