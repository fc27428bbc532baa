import pytest

from bs_server.auction.auction import Auction
from bs_server.cell.roster import Roster
from tests.faults.fault_simulator import BrokenPromise, Simulation
from user_agent.connection.session import AgentSession
from whittle_common.protocol.messages import Counters, Hello


@pytest.mark.parametrize(
    "first_seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(25, 200, 25))]
)
def test_the_promises_hold_under_seeded_faults(first_seed):
    seen = [Simulation(seed).run() for seed in range(first_seed, first_seed + 25)]
    for kind in ("server crash", "agent crash", "freeze", "cut", "lost", "doubled", "grants used"):
        assert any(events[kind] for events in seen)


def test_a_seed_always_gives_the_same_run():
    assert Simulation(1).run() == Simulation(1).run()


def drop_the_epoch_check(patch):
    patch.setattr(AgentSession, "_is_of_this_epoch", lambda session, decision: True)


def count_from_zero_on_rejoining(patch):
    def add(roster, link, hello, slot, standing, original=Roster.add):
        roster._departed.clear()
        return original(roster, link, Hello(hello.names, hello.token, Counters()), slot)

    patch.setattr(Roster, "add", add)


def grant_one_too_many(patch):
    def decide(auction, slot, keys, offers, busy, original=Auction.decide):
        return original(auction, slot, keys, offers, busy - 1)

    patch.setattr(Auction, "decide", decide)


@pytest.mark.parametrize(
    ("plant", "complaint"),
    [
        (drop_the_epoch_check, "not given, or used"),
        (count_from_zero_on_rejoining, "counted twice"),
        (grant_one_too_many, "grants in one slot"),
    ],
)
def test_a_planted_bug_is_caught(plant, complaint, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(BrokenPromise, match=complaint):
        for seed in range(200):
            Simulation(seed).run()
