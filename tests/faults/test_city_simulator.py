from collections import Counter

import pytest

from tests.faults.city_simulator import City
from tests.faults.fault_simulator import BrokenPromise
from user_agent.connection.session import AgentSession
from user_agent.roaming.fleet import RoamingFleet
from user_agent.roaming.group import RoamingGroup
from user_agent.roaming.session import LoneUser, RoamingSession
from whittle_common.protocol.messages import Counters, Offers


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 200), marks=pytest.mark.slow)])
def test_handovers_keep_the_promises_under_seeded_faults(seeds):
    seen = sum((City(seed).run() for seed in seeds), Counter())
    for kind in ("crash", "server freeze", "agent freeze", "cut", "stall", "handovers"):
        assert seen[kind]
    assert seen["runs equal to simulate"] and seen["runs with every task counted"]


def bid_at_once_on_arrival(patch):
    patch.setattr(RoamingSession, "welcomed", AgentSession.welcomed)


def bid_while_leaving(patch):
    def offers(user, prices):
        return Offers.none(1) if user.sitting_out else RoamingFleet.offers(user, prices)

    patch.setattr(LoneUser, "offers", offers)


def count_from_zero_at_each_station(patch):
    def hello(session, stream, original=RoamingSession.hello):
        hello = original(session, stream)
        hello.counters = Counters()
        return hello

    patch.setattr(RoamingSession, "hello", hello)


def leave_without_a_last_report(patch):
    def take_outgoing(session, original=AgentSession.take_outgoing):
        return original(session) * (not session.leaving)

    patch.setattr(RoamingSession, "take_outgoing", take_outgoing)


def wait_for_nobody(patch):
    patch.setattr(RoamingGroup, "_has_arrived", lambda group, session: True)


@pytest.mark.parametrize(
    ("plant", "complaint"),
    [
        (bid_at_once_on_arrival, "used two sites within one slot"),
        (bid_while_leaving, "granted at two sites"),
        (count_from_zero_at_each_station, "counted twice"),
        (leave_without_a_last_report, "never counted"),
        (wait_for_nobody, "not those of simulate"),
    ],
)
def test_a_planted_bug_is_caught(plant, complaint, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(BrokenPromise, match=complaint):
        for seed in range(300):
            City(seed).run()
