"""The station's side of real work on a hand-driven clock, with devices that ask for each grant."""

import numpy as np
import pytest

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from bs_server.work.sessions import CLAIM_S
from whittle_common.base import limits
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import Counters, Hello, Offers, Reason, Refusal, Report
from whittle_common.protocol.work import Answer, Bid, Claim, Delivery, Opening, Release, Terms
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler

EPOCH, TOKEN = 9, b"t" * 16
DONE = BatchResult([b""], 0.01)


class Cell:
    """Slots of a second. A device's Work stream goes by its name."""

    def __init__(self, *devices, servers=1):
        scenario = Scenario(servers=servers, policy="finish")
        self.station = Station(
            scenario,
            ServerSettings(pace=1.0),
            EPOCH,
            {"work": Handler("work", len, None, None, mix=False)},
        )
        self.scheduler, self.now = self.station.scheduler, 0.0
        self.station.start_if_complete(0.0)
        for name in devices:
            self.station.receive(f"slots of {name}", Hello([name], TOKEN, Counters(), True), 0.0)
            self.scheduler.open(name, Opening(EPOCH, name, TOKEN))
        self.heard()

    def say(self, name, *messages):
        for message in messages:
            self.scheduler.receive(name, message, self.now)
        return self.heard()

    def heard(self, after_s=0.0):
        self.now += after_s
        self.scheduler.advance(self.now)
        return self.scheduler.take_outgoing()

    def offload(self, name, value, grant=1, expires_s=60):
        self.say(name, Bid(value, grant))
        return self.say(name, *batch(grant, expires_s))

    def running(self):
        return sorted(call.parts[0][0].session.user for call in self.scheduler.running)

    def end_a_batch(self):
        self.scheduler.ended(next(iter(self.scheduler.running)), DONE, self.now)
        return self.heard()

    def close_slot(self, modelled_bid):
        """Whether a modelled user with this bid is granted the slot."""
        station = self.station
        if "modelled" not in station.roster.holders:
            station.receive("modelled", Hello(["modelled"], TOKEN, Counters()), self.now)
        offers = Offers(np.ones(1, bool), np.array([modelled_bid]))
        station.receive("modelled", Report(EPOCH, station.slot, offers), self.now)
        self.now = station.due
        station.advance(self.now)
        return bool(dict(station.take_outgoing())["modelled"].granted[0])


def batch(grant, expires_s=60):
    return Claim(grant, 4, expires_s), Delivery(grant, Job("work", [b"item"], 1.0))


def reasons(messages):
    return [message.reason for _, message in messages if isinstance(message, Refusal)]


def test_a_free_server_is_granted_at_once_and_one_device_may_hold_them_all():
    cell = Cell("a", servers=2)
    [(_, terms)] = cell.say("a", Bid(0.1, 2))
    assert isinstance(terms, Terms) and terms.granted == 2
    cell.say("a", *batch(1), *batch(2))
    assert cell.running() == ["a", "a"]


def test_a_freed_server_takes_the_batch_whose_device_now_bids_highest():
    cell = Cell("first", "low", "high")
    for name, value in (("first", 1), ("low", 2), ("high", 3)):
        cell.offload(name, value)
    assert cell.running() == ["first"]
    cell.say("low", Bid(4, 1))
    cell.end_a_batch()
    assert cell.running() == ["low"]


@pytest.mark.parametrize(
    "messages",
    [
        batch(2),
        batch(1)[1:],
        batch(1) + batch(1),
        (Release(1), *batch(1)),
        (Claim(1, 3, 60), batch(1)[1]),
        (Claim(1, limits.ITEM_BYTES + 1, 60),),
    ],
    ids=["not given", "not claimed", "used", "given back", "understated", "too large"],
)
def test_a_batch_that_its_grant_does_not_cover_never_runs(messages):
    cell = Cell("a")
    cell.say("a", Bid(1, 1))
    assert reasons(cell.say("a", *messages)) == [Reason.NO_GRANT]
    assert cell.running() == []


def test_a_stream_is_vouched_for_only_in_its_epoch_and_with_its_token():
    vouches_for = Cell("a").station.vouches_for
    assert vouches_for(Opening(EPOCH, "a", TOKEN))
    for wrong in ((EPOCH - 1, "a", TOKEN), (EPOCH, "b", TOKEN), (EPOCH, "a", b"x" * 16)):
        assert not vouches_for(Opening(*wrong))


def test_a_device_that_sits_on_its_grants_delays_others_briefly_and_loses_them():
    cell = Cell("frozen", "b")
    cell.say("frozen", Bid(9, 100))
    assert cell.say("b", Bid(1, 1)) == []
    assert "b" in dict(cell.heard(after_s=0.05))
    cell.say("b", *batch(1))
    assert cell.running() == ["b"]
    assert reasons(cell.heard(after_s=CLAIM_S)) == [Reason.NO_GRANT]


def test_a_lease_suits_the_size_of_its_batch():
    cell = Cell("small", "large")
    for name, size_bytes in (("small", 100), ("large", 4_000_000)):
        cell.say(name, Bid(1, 1))
        cell.say(name, Claim(1, size_bytes, 600))
    assert [name for name, _ in cell.heard(after_s=60)] == ["small"]


def test_a_batch_that_waits_past_its_deadline_is_not_begun():
    cell = Cell("a", "b")
    cell.offload("a", 1)
    cell.offload("b", 1, expires_s=0.25)
    assert cell.heard(after_s=0.5) == [("b", Answer(1, Loss.EXPIRED, 0.5))]
    cell.end_a_batch()
    assert cell.running() == []


def test_a_batch_keeps_its_server_after_its_device_has_left():
    cell = Cell("a", "b")
    cell.offload("a", 1)
    cell.station.leave("slots of a")
    cell.offload("b", 2)
    assert cell.running() == ["a"]
    cell.end_a_batch()
    assert cell.running() == ["b"]


@pytest.mark.parametrize("modelled_bid, wins", [(0.9, True), (0.1, False)])
def test_modelled_users_and_devices_share_the_servers_by_their_bids(modelled_bid, wins):
    cell = Cell("a")
    cell.say("a", Bid(0.5, 100))
    assert cell.close_slot(modelled_bid) == wins
    cell.say("a", *batch(1))
    assert cell.running() == ([] if wins else ["a"])


def test_a_batch_that_outlasts_a_slot_leaves_the_next_a_grant_fewer():
    cell = Cell("a")
    cell.offload("a", 0.1)
    assert [cell.close_slot(0.9), cell.close_slot(0.9)] == [False, False]
    cell.end_a_batch()
    assert cell.close_slot(0.9)


def test_work_that_has_hung_shares_one_server_until_a_batch_of_it_ends_in_time():
    cell = Cell("a", "b", "healthy", servers=3)
    for name in "ab":
        cell.offload(name, 9)
    for call in list(cell.scheduler.running):
        cell.scheduler.ended(call, Loss.TIMED_OUT, cell.now)
    for grant in range(2, 7):
        for name in "ab":
            cell.offload(name, 9, grant)
    assert cell.running() == ["a"]
    # More of them wait than there are places, and all with higher bids.
    cell.offload("healthy", 1)
    assert cell.running() == ["a", "healthy"]
    [first] = [c for c in cell.scheduler.running if c.parts[0][0].session.user == "a"]
    cell.scheduler.ended(first, DONE, cell.now)
    cell.heard()
    assert len(cell.running()) == 3
