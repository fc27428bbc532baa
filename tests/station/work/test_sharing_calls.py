"""What sharing a call must not change, and what a station refuses, on a hand-driven clock."""

from collections import Counter

import numpy as np
import pytest

from bs_server.work.scheduler import WorkScheduler
from bs_server.work.settings import WorkSettings
from bs_server.work.tally import Hold
from whittle_common.base.errors import InputError
from whittle_common.protocol.work import Answer, Bid, Claim, Delivery, Opening
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler

HANDLERS = {
    "model": Handler("model", len, None, 16),
    "private": Handler("private", len, None, 16, mix=False),
}


class Edge:
    """One server, which is busy until `finish` is first called. A call takes 50 + n ms."""

    def __init__(self, **settings):
        self.scheduler = WorkScheduler(HANDLERS, 1, WorkSettings(**settings), Counter())
        self.now, self.calls, self.answers, self._used = 0.0, [], {}, Counter()
        self.send("first", b"")

    def send(self, name, item, handler="model", due_s=10, size_bytes=None):
        """With `size_bytes`, only the claim."""
        if not self._used[name]:
            self.scheduler.open(name, Opening(1, name, b"", ahead=True))
            self.step()
        self._used[name] += 1
        grant, data = self._used[name], values.encode(item)
        messages = [Bid(0.5, 0), Claim(grant, size_bytes or len(data), 0, due_s=due_s)]
        if size_bytes is None:
            messages.append(Delivery(grant, Job(handler, [data], 1.0)))
        for message in messages:
            self.scheduler.receive(name, message, self.now)
        self.step()

    def step(self, after_s=0.0):
        self.now += after_s
        self.scheduler.advance(self.now)
        self.calls += self.scheduler.take_begun()
        for name, message in self.scheduler.take_outgoing():
            if isinstance(message, Answer):
                self.answers[name] = message.outcome

    def finish(self, failure=None):
        """Until nothing runs. An item "bad" fails its call. Returns each call's devices."""
        ran = []
        while self.calls:
            call = self.calls.pop()
            ran.append([grant.session.user for grant, _ in call.parts])
            outcome = BatchResult(call.job.items, 0.05)
            if values.encode("bad") in call.job.items:
                outcome = failure or BatchResult([], 0.05, f"could not do {call.job.items}")
            self.now += 0.05 + 0.001 * len(call.job.items)
            self.scheduler.ended(call, outcome, self.now)
            self.step()
        return [names for names in ran if names != ["first"]]


def test_devices_share_a_call_and_each_gets_its_own_result():
    edge = Edge()
    for name in "abc":
        edge.send(name, name)
    assert edge.finish() == [["a", "b", "c"]]
    assert [values.decode(edge.answers[name].results[0]) for name in "abc"] == list("abc")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (b"bytes", "text"),
        (1, 1.0),
        (np.zeros((2, 3)), np.zeros((3, 2))),
        (np.zeros(2, np.float32), np.zeros(2, np.int32)),
        ({"image": np.zeros(2)}, {"image": np.zeros(3)}),
        ({"image": np.zeros(2)}, {"mask": np.zeros(2)}),
        ([np.zeros(2), 1], [np.zeros(3), 1]),
    ],
)
def test_only_like_items_share_a_call(one, other):
    edge = Edge()
    for name, item in (("a", one), ("b", other), ("c", one), ("d", other)):
        edge.send(name, item)
    assert edge.finish() == [["a", "c"], ["b", "d"]]


def test_a_handler_that_must_not_mix_gets_one_devices_items():
    edge = Edge()
    for name in "aba":
        edge.send(name, name, "private")
    assert sorted(edge.finish()) == [["a", "a"], ["b"]]


@pytest.mark.parametrize("failure", [None, Loss.CRASHED, Loss.TIMED_OUT])
def test_a_bad_item_costs_the_others_one_retry_and_tells_them_nothing(failure):
    edge = Edge()
    for name, item in (("a", "secret"), ("b", "bad"), ("c", "good")):
        edge.send(name, item)
    assert edge.finish(failure) == [["a", "b", "c"], ["a"], ["b"], ["c"]]
    assert [edge.answers[name].error for name in "ac"] == [None, None]
    assert edge.answers["b"] == failure if failure else "secret" not in edge.answers["b"].error


def test_work_that_cannot_be_in_time_is_refused_at_once():
    edge = Edge()
    for _ in range(5):
        edge.send("a", b"")
        edge.finish()
    edge.send("a", b"", due_s=0.02)
    assert edge.answers["a"] is Loss.EXPIRED and not edge.calls
    assert edge.scheduler.tally.holds == {Hold.TOO_LATE: 1}


def test_large_uploads_leave_room_for_a_small_one_and_stop_at_their_deadline():
    edge = Edge(work_memory_mb=100)
    for name in "abcd":
        edge.send(name, b"", due_s=0.5, size_bytes=25_000_000)
    assert [edge.answers.get(name) for name in "abcd"] == [None, None, Loss.REFUSED, Loss.REFUSED]
    edge.send("healthy", bytes(1_000_000))
    assert edge.finish() == [["healthy"]]
    edge.step(0.5)
    edge.step()
    assert edge.answers["a"] is Loss.SLOW_UPLOAD
    assert edge.scheduler.tally.memory_bytes == 0


def test_a_draining_station_answers_what_runs_and_hands_back_the_rest():
    edge = Edge()
    edge.send("waiting", b"")
    edge.send("late", b"")
    edge.scheduler.drain(edge.now)
    edge.step()
    del edge.answers["late"]
    edge.send("late", b"")
    assert edge.finish() == []
    assert edge.answers["first"].results
    assert edge.answers["waiting"] is edge.answers["late"] is Loss.CUT_OFF


def test_the_first_pattern_that_fits_gives_the_weight():
    weight_of = WorkSettings(weights="robot-9=2, robot-*=20,cam[1]=0.5").weight_of
    assert [weight_of(n) for n in ("robot-9", "robot-1", "cam[1]", "Robot-1")] == [2, 20, 0.5, 1]


@pytest.mark.parametrize("text", ["robot=0", "robot=nan", "robot=many", "=2", "robot=1e9", "robot"])
def test_a_weight_that_makes_no_sense_is_an_error(text):
    with pytest.raises(InputError, match="weights"):
        WorkSettings(weights=text)


def test_an_answer_holds_the_results_of_one_version():
    edge = Edge()
    edge.finish()
    scheduler, items = edge.scheduler, [values.encode(number) for number in range(48)]
    for message in (
        Claim(2, sum(map(len, items)), 0, due_s=10),
        Delivery(2, Job("model", items, 9)),
    ):
        scheduler.receive("first", message, edge.now)
    edge.step()
    for version in ("old", "new"):
        call = edge.calls.pop()
        edge.now += 0.066
        scheduler.ended(call, BatchResult(call.job.items, 0.066, version=version), edge.now)
        edge.step()
    assert (edge.answers["first"].results, edge.answers["first"].version) == (items[:16], "old")
    assert not edge.calls
