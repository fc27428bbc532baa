"""The promises of real work hold under faults, and the simulator would notice if they did not."""

from collections import Counter

import pytest

from bs_server.work.scheduler import WorkScheduler
from tests.faults.work_simulator import simulate
from user_agent.application.device import Device


def test_the_promises_hold_under_every_kind_of_fault():
    seen = sum(map(simulate, range(25)), Counter())
    faults = ("cuts", "freezes", "server crashes", "worker crashes", "handler time-outs")
    faults += ("errors at the edge", "hangs on a device")
    for kind in (*faults, "chunks in parts", "stints cut short", "on time", "missed"):
        assert seen[kind] > 0, kind


@pytest.mark.slow
def test_they_hold_on_many_more_seeds():
    assert sum(map(simulate, range(25, 500)), Counter())["shared calls"] > 0


def test_a_station_that_overfills_its_servers_is_caught(monkeypatch):
    advance = WorkScheduler.advance

    def with_one_more(self, now):
        self.ready = self.servers + 1
        advance(self, now)

    monkeypatch.setattr(WorkScheduler, "advance", with_one_more)
    with pytest.raises(AssertionError, match="more than M"):
        for seed in range(10):
            simulate(seed)


def test_a_device_that_mixes_up_results_is_caught(monkeypatch):
    back = Device.back_from_edge

    def reversed_(self, chunk, *rest):
        chunk.parts.reverse()
        back(self, chunk, *rest)

    monkeypatch.setattr(Device, "back_from_edge", reversed_)
    with pytest.raises(AssertionError, match="another item's"):
        for seed in range(10):
            simulate(seed)
