"""The scheduler of real work under random messages, well-formed and not, with values of any size.

Whatever devices say, it raises nothing, gives each its own results and errors, and in the end holds
nothing and serves a newcomer.
"""

import itertools
import math
import random
from collections import Counter

import pytest

from bs_server.work.scheduler import WorkScheduler
from bs_server.work.settings import WorkSettings
from whittle_common.base import limits
from whittle_common.protocol import whittle_edge_pb2 as pb
from whittle_common.protocol import work_codec
from whittle_common.protocol.codec import WireError
from whittle_common.protocol.messages import Reason, Refusal
from whittle_common.protocol.work import (
    NO_PRICES,
    Answer,
    Ask,
    Bid,
    Claim,
    Delivery,
    Opening,
    Release,
    Terms,
)
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler

HANDLERS = {
    "plain": Handler("plain", len, None, None),
    "batched": Handler("batched", len, None, 4),
    "private": Handler("private", len, None, 4, mix=False),
}
WILD = (0.0, 5e-324, 1e-9, 1e6, 1e18, 1.7e308, -1.0, -1e18, -1.7e308, math.inf, math.nan)
STEPS = 400


class Peer:
    """What one stream has been told, and has sent."""

    def __init__(self, user):
        self.user, self.granted, self.used = user, 0, 0
        self.claimed, self.undelivered = {}, []


class Site:
    """A scheduler, with devices and workers that act at random."""

    def __init__(self, seed, wildness):
        self.rng, self.wildness, self.now = random.Random(seed), wildness, 1000.0
        self.servers, self.seen = self.rng.choice([1, 2, 4]), Counter()
        weights = (("user-0", 1000), ("user-1", 0.001))
        self.settings = WorkSettings(weights=weights, work_memory_mb=self.rng.choice([1, 512]))
        self.scheduler = WorkScheduler(HANDLERS, self.servers, self.settings, Counter())
        self.peers, self.calls, self.labels = [], [], itertools.count()

    def number(self, usual):
        return self.rng.choice(WILD) if self.rng.random() < self.wildness else usual

    def times(self):
        due_s = self.number(self.rng.choice([0.05, 0.5, 5]))
        return self.rng.choice([(due_s, self.number(self.now - 0.01))] * 4 + [(None, None)])

    def job(self, user):
        rng = self.rng
        padding = bytes(rng.choice([0, 0, 0, 20_000, 90_000]))
        count = rng.choice([0, 1, 1, 1, 2, 9])
        items = [values.encode([user, next(self.labels), padding]) for _ in range(count)]
        name = rng.choice([*HANDLERS] * 5 + ["unknown"])
        return Job(name, items, self.number(0.04), limits.ITEM_BYTES)

    def say(self, peer, message):
        """Through the codec, so that only what the wire lets through arrives."""
        work_codec.put(wire := pb.WorkMessage(), message)
        try:
            message = work_codec.take(wire)
        except WireError as error:
            self.scheduler.refuse(peer, error.reason, str(error))
        else:
            self.scheduler.receive(peer, message, self.now)

    def open(self, user=None, ahead=None):
        rng = self.rng
        self.peers.append(peer := Peer(user or f"user-{rng.randrange(8)}"))
        ahead = ahead or rng.random() < 0.8
        self.scheduler.open(peer, Opening(1, peer.user, b"", ahead, rng.random() < 0.2))
        return peer

    def bid(self, peer):
        rng = self.rng
        sizes = rng.choice([0, 1, 1, 4, 2**32 - 1]), rng.choice([0, 100, 100, 50_000, 2**64 - 1])
        ask = Ask(rng.choice([*HANDLERS, ""]), *sizes, self.number(0.0), *self.times())
        up_to = peer.granted + rng.choice([0, 1, 1, 3, 2**31])
        self.say(peer, Bid(self.number(rng.random()), up_to, rng.choice([ask, ask, None])))

    def claim(self, peer, job=None, times=None):
        if peer.used < peer.granted:
            peer.used += 1
            job = job or self.job(peer.user)
            peer.claimed[peer.used] = list(job.items)
            peer.undelivered.append(Delivery(peer.used, job))
            size_bytes = sum(map(len, job.items))
            self.say(peer, Claim(peer.used, size_bytes, self.number(1.0), *(times or self.times())))

    def deliver(self, peer):
        if peer.undelivered:
            self.say(peer, peer.undelivered.pop(0))

    def send(self, peer):
        self.claim(peer)
        self.deliver(peer)

    def release(self, peer):
        self.say(peer, Release(self.rng.randint(0, peer.used)))

    def break_the_rules(self, peer):
        number = peer.granted + self.rng.choice([1, 2**63])
        choices = (
            Claim(number, 1, 1.0),
            Claim(peer.granted, 2**64 - 1, 1.0),
            Claim(peer.used, 1, 1.0),
            Delivery(number, self.job(peer.user)),
        )
        self.say(peer, self.rng.choice(choices))

    def leave(self, peer):
        self.peers.remove(peer)
        self.scheduler.leave(peer)

    def request(self, peer):
        request, job = Peer(peer.user), self.job(peer.user)
        request.claimed[0] = list(job.items)
        self.scheduler.request(request, peer.user, job, self.rng.choice([None, 0.5]), self.now)

    def disturb(self, peer):
        scheduler, rng = self.scheduler, self.rng
        scheduler.ready = rng.choice([self.servers] * 3 + [self.servers - 1])
        scheduler.reserve(rng.choice([0, 0, 0, 1]))
        scheduler.close_slot(NO_PRICES, False, rng.choice([(), (), (peer.user,)]), self.now)

    def end_call(self, may_fail=True):
        """A result is its item. An error names every device in the call."""
        rng = self.rng
        call = self.calls.pop(rng.randrange(len(self.calls)))
        items, outcome = call.job.items, BatchResult(list(call.job.items), 0.01)
        if may_fail and rng.random() < 0.2:
            some = items[: rng.randrange(len(items))]
            error = " ".join(sorted({values.decode(item)[0] for item in items}))
            cut_short = BatchResult(some, 0.0), BatchResult(some, 0.01, error)
            outcome = rng.choice([*cut_short * 3, Loss.CRASHED, Loss.TIMED_OUT, Loss.CUT_OFF])
        self.scheduler.ended(call, outcome, self.now)

    def advance(self):
        scheduler = self.scheduler
        scheduler.advance(self.now)
        assert not math.isnan(scheduler.due)
        for call in scheduler.take_begun():
            users = {values.decode(item)[0] for item in call.job.items}
            assert len(users) == 1 or call.job.handler != "private"
            self.seen["shared calls"] += len(users) > 1
            self.calls.append(call)
        assert len(self.calls) <= self.servers
        for peer, message in scheduler.take_outgoing():
            self.hear(peer, message)
        assert scheduler.tally.memory_bytes >= 0

    def hear(self, peer, message):
        self.seen[type(message).__name__] += 1
        if isinstance(message, Refusal):
            assert isinstance(message.reason, Reason)
            self.peers = [other for other in self.peers if other is not peer]
            return
        work_codec.put(wire := pb.WorkMessage(), message)
        work_codec.take(wire)
        if isinstance(message, Terms):
            peer.granted = message.granted
            assert peer.granted - peer.used <= limits.GRANTS_PER_DEVICE
        elif isinstance(message, Answer):
            assert message.grant in peer.claimed, "an answer to nothing, or a second one"
            items, outcome = peer.claimed.pop(message.grant), message.outcome
            if isinstance(outcome, BatchResult):
                assert outcome.results == items[: len(outcome.results)]
                assert outcome.error in (None, peer.user) or "no handler" in outcome.error
                self.seen["results"] += len(outcome.results)

    def pass_time(self, seconds):
        """The timer rings when it is due, and at most a few hundred times."""
        until = self.now + seconds
        while self.now < until:
            self.now = min(max(self.scheduler.due, self.now + max(seconds / 200, 1e-4)), until)
            self.advance()

    def storm(self):
        rng = self.rng
        actions = [self.send] * 12 + [self.bid] * 6 + [self.claim, self.deliver, self.request] * 2
        actions += [self.release, self.disturb]
        for _ in range(STEPS):
            if len(self.peers) < 4:
                self.open()
            elif self.calls and rng.random() < 0.25:
                self.end_call()
            elif rng.random() < 0.03:
                rng.choice([self.leave, self.break_the_rules])(rng.choice(self.peers))
            else:
                rng.choice(actions)(rng.choice(self.peers))
            self.advance()
            self.pass_time(rng.choice([0, 0, 0.001, 0.01] * 10 + [0.3, 6]))

    def calm(self):
        scheduler = self.scheduler
        scheduler.ready = self.servers
        scheduler.reserve(0)
        scheduler.close_slot(NO_PRICES, False, (), self.now)
        for link in list(scheduler.sessions):
            scheduler.leave(link)
        while self.calls:
            self.end_call(may_fail=False)
            self.advance()
        self.pass_time(30)
        assert not (scheduler.waiting or scheduler.running or scheduler.sessions)
        assert scheduler.tally.memory_bytes == 0
        assert scheduler.due > self.now, "its timer would ring without a pause"

    def serves_a_newcomer(self):
        """Others hold grants that they asked for and never used, which must not keep it waiting."""
        self.wildness = 0
        for idler in range(10):
            self.say(self.open(f"idler-{idler}", ahead=True), Bid(1.0, 30))
            self.advance()
        self.pass_time(2)
        peer = self.open("newcomer", ahead=True)
        self.say(peer, Bid(0.5, 1, Ask("plain", 1, 20, due_s=60)))
        self.pass_time(2)
        assert peer.granted, "no grant"
        job, results = Job("plain", [values.encode(["newcomer"])], 1.0), self.seen["results"]
        self.claim(peer, job, (60, None))
        self.deliver(peer)
        self.advance()
        self.end_call(may_fail=False)
        self.advance()
        assert self.seen["results"] == results + 1


def play(seeds, wildness):
    seen = Counter()
    for seed in seeds:
        site = Site(seed, wildness)
        try:
            site.storm()
            site.calm()
            site.serves_a_newcomer()
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
        seen += site.seen
    return seen


@pytest.mark.parametrize("wildness", [0, 0.1])
def test_no_sequence_of_messages_breaks_the_scheduler(wildness):
    seen = play(range(40), wildness)
    assert min(seen[what] for what in ("results", "shared calls", "Refusal")) > 25


@pytest.mark.slow
@pytest.mark.parametrize("wildness", [0, 0.02, 0.3])
def test_nor_do_many_more_sequences(wildness):
    play(range(40, 120), wildness)
