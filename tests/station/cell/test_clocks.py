"""The two state machines on a hand-driven clock, where times can be exact."""

import math

import numpy as np
import pytest

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from user_agent.connection.session import AgentSession
from user_agent.fleet.fleet import Fleet
from whittle_common.model.scenario import Scenario
from whittle_common.program.connection import SERVER_OPTIONS, client_options
from whittle_common.protocol.messages import (
    Counters,
    Decision,
    Grant,
    Hello,
    Offers,
    Probe,
    Reason,
    Report,
    Rules,
    Welcome,
)
from whittle_common.readers.loading import load_world
from whittle_edge import simulate

SCENARIO = Scenario(users=2, servers=1, policy="edf", arrival_probability=1, learner="mle")
NO_PRICES = np.zeros(0)


def station_with(*names):
    station = Station(SCENARIO, ServerSettings(pace=1.0), epoch=9)
    station.start_if_complete(100.0)
    for name in names:
        station.receive(name, Hello([name], name.encode() * 8, Counters()), 100.0)
    station.take_outgoing()
    return station


def bid(station, name, value=1.0):
    offers = Offers(np.ones(1, bool), np.array([value]))
    station.receive(name, Report(9, station.slot, offers), station.opened_at)


def close(station, late_by_s=0.0):
    station.advance(station.due + late_by_s)
    return dict(station.take_outgoing())


def test_the_grid_does_not_drift_and_skips_what_a_stall_passed_over():
    station = station_with("a")
    for _ in range(1000):
        close(station, late_by_s=0.3)
    assert (station.slot, station.due) == (1000, 1101.0)
    assert close(station, late_by_s=7.5)["a"].next_slot == 1008
    assert station.due == 1109.0


def test_a_silent_agent_is_counted_and_told_and_the_rest_are_served():
    station = station_with("a", "b")
    assert not close(station)["b"].late
    bid(station, "a")
    decisions = close(station)
    assert (decisions["a"].granted[0], decisions["a"].late) == (True, False)
    assert (decisions["b"].granted[0], decisions["b"].late) == (False, True)
    assert station.tally.late_user_slots == 1


def test_a_name_passes_to_a_newcomer_one_second_after_its_holder_fell_silent():
    station = station_with("a")
    station.receive("new", Hello(["a"], b"restarted", Counters()), 100.2)
    assert station.take_outgoing() == [("a", Probe())]
    station.advance(101.19)
    assert "new" not in dict(station.take_outgoing())
    station.advance(101.2)
    told = dict(station.take_outgoing())
    assert told["a"].reason is Reason.REPLACED
    assert isinstance(told["new"], Welcome)


def test_a_grant_admits_one_batch():
    station = station_with("a", "b")
    bid(station, "a")
    close(station)
    forged = [Grant(8, 0, "a", b"a" * 8), Grant(9, 1, "a", b"a" * 8), Grant(9, 0, "a", b"b" * 8)]
    assert not any(map(station.claim, [*forged, Grant(9, 0, "b", b"b" * 8)]))
    assert [station.claim(Grant(9, 0, "a", b"a" * 8)) for _ in range(2)] == [True, False]
    bid(station, "b")
    close(station)
    bid(station, "b")
    assert close(station)["b"].granted[0]
    close(station)
    assert not station.claim(Grant(9, 2, "b", b"b" * 8))


def session_in_cell(pace_s=1.0):
    fleet = Fleet(load_world(SCENARIO))
    session = AgentSession(fleet, 1, b"secret-token", 0.0, idle_pace_s=1.0)
    for stream in range(2):
        session.welcomed(stream, Welcome(9, 40, Rules.of(SCENARIO), pace_s, True, NO_PRICES), 0.0)
    return session, fleet


def grant(session, stream, now, epoch=9, slot=40):
    session.decided(stream, Decision(epoch, slot, np.ones(1, bool), NO_PRICES, slot + 1), now)


@pytest.mark.parametrize(
    ("now", "decision", "grants"),
    [
        (1.0, {}, 2),
        (1.0, {"epoch": 8}, 0),
        (1.0, {"slot": 39}, 0),
        (1.0, {"slot": 41}, 0),
        (2.0, {}, 0),
    ],
)
def test_a_grant_is_void_outside_its_epoch_and_slot(now, decision, grants):
    session, fleet = session_in_cell()
    for stream in range(2):
        grant(session, stream, now, **decision)
    session.advance(3.0)
    assert fleet.outcome().grant_counts.sum() == grants


def test_an_agent_that_ran_ahead_of_a_slow_server_bids_again_once_the_slot_is_open():
    session, _ = session_in_cell()
    session.advance(1.8)
    session.take_outgoing()
    grant(session, 0, 1.9)
    assert [(stream, report.slot) for stream, report in session.take_outgoing()] == [(0, 41)]


def test_a_gateway_does_not_wait_out_the_slot_for_one_dead_stream():
    session, fleet = session_in_cell()
    grant(session, 0, 1.0)
    assert session.due == 1.5
    session.advance(1.5)
    assert (session.slot, fleet.outcome().grant_counts.tolist()) == (41, [1, 0])


def test_without_a_server_an_agent_works_on_just_as_if_it_were_never_granted():
    session, fleet = session_in_cell()
    for stream in range(2):
        session.dropped(stream, 0.0)
    while fleet.slot < 500:
        session.advance(session.due)
    alone = simulate(SCENARIO, servers=0, slots=500).summary
    assert fleet.counters([0, 2])[0].missed == alone["tasks"] > 0


def test_an_agent_keeps_its_task_and_what_it_learnt_across_servers():
    session, fleet = session_in_cell()
    for stream in range(2):
        grant(session, stream, 1.0)
    before = fleet.view(NO_PRICES)
    kept = (before.subtasks_left.tolist(), before.saving_mj.tolist())
    for stream in range(2):
        session.dropped(stream, 1.1)
    session.welcomed(0, Welcome(10, 0, Rules.of(Scenario()), None, True, NO_PRICES), 1.2)
    after = fleet.view(NO_PRICES)
    assert (after.slot, after.subtasks_left.tolist(), after.saving_mj.tolist()) == (1, *kept)
    assert (session.slot, session.due) == (0, math.inf)


@pytest.mark.parametrize("options", [dict(SERVER_OPTIONS), dict(client_options())])
def test_keepalive_allows_a_silent_peer_less_than_five_seconds(options):
    waits = (options["grpc.keepalive_timeout_ms"], options["grpc.http2.ping_timeout_ms"])
    assert options["grpc.keepalive_time_ms"] + max(waits) < 5000
