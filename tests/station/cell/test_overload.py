"""A cell past its capacity, on virtual time and then for real."""

import pytest

from tests.station.cell.busy_cell import MESSAGE_S, BusyCell
from tests.support import execute, wait_for

GATEWAYS = [4, 4, 4]
SLOT_S = 2 * 12 * MESSAGE_S
"""The least that a slot of theirs takes: the station reads a message and writes one for each."""


def settled(sizes, pace, **settings):
    cell = BusyCell(sizes, pace=pace, **settings)
    cell.run(12)
    return cell


@pytest.mark.parametrize("load", [1.2, 2, 4, 10])
@pytest.mark.parametrize("sizes", [GATEWAYS, [12], [2] * 6, [1, 11]], ids=str)
def test_past_its_capacity_a_cell_does_most_of_what_it_does_at_capacity(sizes, load):
    cell = settled(sizes, SLOT_S / load)
    at_capacity = cell.station.auction.servers / SLOT_S
    assert cell.run(8) > 0.7 * at_capacity
    assert len(cell.station.roster.holders) == 12
    assert cell.station.clock.needed_s == pytest.approx(SLOT_S, rel=0.3)


def test_a_grid_that_may_not_stretch_collapses_but_says_so():
    cell = settled(GATEWAYS, SLOT_S / 4, max_pace=SLOT_S / 4)
    assert cell.run(4) < 0.1 * cell.station.auction.servers / SLOT_S
    assert (cell.station.clock.is_confirmed, cell.station.clock.announced_s) == (True, SLOT_S / 4)


def test_slots_stretch_no_further_than_allowed():
    cell = settled(GATEWAYS, SLOT_S / 4, max_pace=SLOT_S / 2)
    assert cell.station.clock.announced_s == SLOT_S / 2


@pytest.mark.parametrize("sizes", [[1, 11], GATEWAYS], ids=str)
def test_within_capacity_the_grid_holds_beside_a_slow_agent_however_large(sizes):
    cell = settled(sizes, 0.5)
    due, slot = cell.station.due, cell.station.slot
    cell.gateways[-1].delay_s = 0.7
    cell.run(30)
    assert cell.station.tally.late_user_slots > 50 * sizes[-1]
    assert cell.station.due == pytest.approx(due + 0.5 * (cell.station.slot - slot))
    assert not cell.station.clock.overloaded


def test_one_long_stall_is_not_reported_as_an_overload():
    cell = settled(GATEWAYS, 0.5)
    cell.server.now += 4
    for _ in range(40):
        cell.run(0.5)
        assert not cell.station.clock.is_confirmed
    assert not cell.station.clock.overloaded
    assert cell.station.tally.skipped_slots > 4


@pytest.mark.parametrize("delay_s", [0.3, 1, 1000])
def test_in_a_stretched_cell_a_slow_or_silent_agent_delays_nobody(delay_s):
    cell = settled(GATEWAYS, SLOT_S / 4)
    usual_s = cell.slot_s(8)
    cell.gateways[1].delay_s = delay_s
    cell.run(3)
    assert cell.slot_s(10) < 1.05 * usual_s
    cell.gateways[1].delay_s = 0
    cell.run(8)
    late = cell.station.tally.late_user_slots
    cell.run(3)
    assert cell.station.tally.late_user_slots == late


def test_a_cell_returns_to_its_grid_by_itself_and_is_slower_to_after_a_relapse():
    cell, waits_s = settled(GATEWAYS, SLOT_S / 2), []
    for _ in range(2):
        assert cell.station.clock.overloaded
        cell.server.message_s, eased_at = MESSAGE_S / 4, cell.now
        while cell.station.clock.overloaded and cell.now < eased_at + 20:
            cell.run(0.1)
        waits_s.append(cell.now - eased_at)
        late = cell.station.tally.late_user_slots
        assert cell.slot_s(3) == pytest.approx(SLOT_S / 2, rel=0.05)
        assert (cell.station.tally.late_user_slots, cell.station.clock.announced_s) == (late, 0.12)
        cell.server.message_s = MESSAGE_S
        cell.run(6)
    assert waits_s[0] < 5 < waits_s[1] < 9


def test_a_real_cell_says_it_once_goes_on_working_and_recovers(processes):
    server = processes.server("--pace", 0.002, "--servers", 45)
    agent = processes.agent(server.address, "a", "--count", 100, "--metrics", "127.0.0.1:0")
    server.says(r"overloaded: slots of 0.002 s are stretched .* Raise --pace to")
    used = agent.metrics()["agent_grants_total"]
    wait_for(lambda: agent.metrics()["agent_grants_total"] > used + 1000)
    figures = server.metrics()
    assert (figures["overloaded"], figures["agents_connected"]) == (1, 100)
    assert figures["needed_pace_seconds"] > figures["pace_seconds"] == 0.002
    assert figures["stretched_slots_total"] > 0
    agent.terminate()
    server.says("no longer overloaded")
    assert server.log.count("WARNING") == 1
    assert server.metrics()["overloaded"] == 0


@pytest.mark.parametrize("flags", [("--max-pace", 1), ("--pace", 2, "--max-pace", 1)])
def test_a_longest_slot_below_the_pace_is_refused(flags):
    done = execute("bs-server", *flags)
    assert (done.returncode, "--max-pace needs a --pace" in done.stderr) == (2, True)


def grants_used_a_slot(server, agents, slots):
    def used():
        return sum(agent.metrics()["agent_grants_total"] for agent in agents)

    before = used()
    ran = server.runs(slots)["slots_total"]
    return (used() - before) / ran


@pytest.mark.scale
def test_800_streams_at_a_pace_of_20_ms_all_join_stay_and_are_served(processes):
    server = processes.server("--pace", 0.02, "--servers", 360)
    agent = processes.agent(server.address, "a", "--count", 800, "--metrics", "127.0.0.1:0")
    agent.says("joined")
    server.says("overloaded")
    server.runs(3)
    said = len(agent.log)
    assert grants_used_a_slot(server, [agent], 15) > 0.7 * 360
    assert (server.metrics()["agents_connected"], agent.log[said:]) == (800, "")


@pytest.mark.scale
def test_a_station_that_takes_longer_than_its_pace_to_close_a_slot_still_hears(processes):
    server = processes.server("--pace", 0.05, "--servers", 900, "--expect", 2000, "--timeout", 120)
    own = ("--count", 500, "--metrics", "127.0.0.1:0")
    agents = [processes.agent(server.address, name, *own) for name in "abcd"]
    for agent in agents:
        agent.says("joined")
    server.says("overloaded")
    assert grants_used_a_slot(server, agents, 8) > 0.7 * 900
