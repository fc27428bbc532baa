"""The real device and station cores on virtual time, with modelled links, threads and workers.

An item is a list: its seconds on the device, its seconds at the edge, a label and padding. Its
result is its label. The promises are checked at every step.
"""

import heapq
import itertools
import math
import random
from collections import Counter

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from user_agent.application.costs import Costs, EnergyModel
from user_agent.application.device import Device
from user_agent.application.submissions import Submission
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import Counters, Hello, Refusal
from whittle_common.protocol.work import Answer, Delivery, Opening
from whittle_common.work import values
from whittle_common.work.batches import BatchResult
from whittle_common.work.handlers import Handler

ANYWHERE = Handler("anywhere", len, len, None)
EDGE_ONLY = Handler("edge-only", len, None, None)
SMALLER = Handler("smaller", len, abs, None)
HANDLERS = {handler.name: handler for handler in (ANYWHERE, EDGE_ONLY, SMALLER)}
NAMES = tuple(HANDLERS)
TOKEN = b"any 8 bytes"
HANDING_OVER_S = 0.0003
"""To a thread or a worker, and back."""


def work_through(items, side, budget_s):
    results, busy_s = [], 0.0
    for item in map(values.decode, items):
        results.append(values.encode(item[2]))
        if (busy_s := busy_s + item[side]) >= budget_s:
            break
    return BatchResult(results, busy_s)


class Clock:
    def __init__(self):
        self.now, self._events, self._order = 0.0, [], itertools.count()

    def at(self, time_s, action, *arguments):
        heapq.heappush(self._events, (max(time_s, self.now), next(self._order), action, arguments))

    def run(self, until_s):
        while self._events and self._events[0][0] <= until_s:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = until_s


class Process:
    """While it is frozen, whatever is for it waits. Each thing that it does ends in `step`."""

    def __init__(self, clock):
        self.clock, self.frozen_until, self._alarm_at, self._held = clock, 0.0, math.inf, []

    def wake(self, action=None, *arguments):
        if not self._held and self.clock.now < self.frozen_until:
            self.clock.at(self.frozen_until, self._thaw)
        if self._held or self.clock.now < self.frozen_until:
            self._held.append((action, arguments))
            return
        if action:
            action(*arguments)
        if (due := max(self.step(), self.clock.now + 1e-4)) < self._alarm_at:
            self._alarm_at = due
            self.clock.at(due, self._ring, due)

    def _thaw(self):
        held, self._held = self._held, []
        for action, arguments in held:
            self.wake(action, *arguments)

    def _ring(self, set_for):
        if set_for == self._alarm_at:
            self._alarm_at = math.inf
            self.wake()


class Stream:
    """In order each way, like gRPC, behind a latency and a rate."""

    def __init__(self, agent, station):
        self.agent, self.station, self.is_up = agent, station, True
        self._free_at = {True: 0.0, False: 0.0}

    def carry(self, upward, messages, receiver):
        agent, clock = self.agent, self.agent.clock
        size_bytes = 0
        for message in messages:
            if isinstance(message, Delivery):
                size_bytes += sum(map(len, message.job.items))
            elif isinstance(message, Answer) and isinstance(message.outcome, BatchResult):
                size_bytes += sum(map(len, message.outcome.results))
        sent_at = max(self._free_at[upward], clock.now) + 8 * size_bytes / agent.bps
        self._free_at[upward] = sent_at
        agent.cell.seen["frames up" if upward else "frames down"] += 1
        clock.at(sent_at + agent.latency_s, receiver.wake, receiver.hear, self, messages)


class Edge(Process):
    def __init__(self, cell, scenario):
        super().__init__(cell.clock)
        self.cell, self.scenario, self.epochs, self.station = cell, scenario, 0, None
        self.start()

    def start(self):
        self.epochs, self.running = self.epochs + 1, 0
        settings = ServerSettings(handlers="modelled")
        self.station = Station(self.scenario, settings, self.epochs, HANDLERS)
        self.station.start_if_complete(self.clock.now)

    def hear(self, stream, messages):
        if stream.station is not self.station or not stream.is_up:
            return
        scheduler = self.station.scheduler
        for message in messages:
            if not isinstance(message, Opening):
                scheduler.receive(stream, message, self.clock.now)
            elif self.station.vouches_for(message):
                scheduler.seat(stream, message.user, self.clock.now)

    def step(self):
        if (station := self.station) is None:
            return math.inf
        scheduler, now = station.scheduler, self.clock.now
        station.advance(now)
        station.take_outgoing()
        scheduler.advance(now)
        for ticket in scheduler.take_begun():
            self.running += 1
            assert self.running <= self.scenario.servers, "more than M batches are running"
            assert ticket.seat.link.station is station, "a grant outlived its epoch"
            self.cell.seen["batches"] += 1
            outcome, took_s = self.cell.at_edge(ticket.job)
            self.cell.edge_s += took_s
            self.clock.at(now + took_s, self.wake, self._ended, station, ticket, outcome)
        frames = {}
        for stream, message in scheduler.take_outgoing():
            frames.setdefault(stream, []).append(message)
        for stream, messages in frames.items():
            stream.carry(False, messages, stream.agent)
        return min(station.due, scheduler.due)

    def _ended(self, station, ticket, outcome):
        if station is self.station:
            self.running -= 1
            station.scheduler.ended(ticket, outcome, self.clock.now)


class VirtualAgent(Process):
    def __init__(self, cell, name, latency_s=0.0005, bps=1e9):
        super().__init__(cell.clock)
        self.cell, self.latency_s, self.bps, self.stream = cell, latency_s, bps, None
        # No two machines' clocks agree.
        self.ahead_s = cell.rng.uniform(0, 1e6)
        self.device = Device(name, cell.edge.scenario, EnergyModel(), self.now)
        self._costs, self._joined = {}, None
        self.local_s = 0.0
        self.connect()

    @property
    def now(self):
        return self.clock.now + self.ahead_s

    def connect(self):
        station, name = self.cell.edge.station, self.device.name
        if station is None:
            self.clock.at(self.clock.now + 0.25, self.wake, self.connect)
            return
        if station is not self._joined:
            station.receive(self, Hello([name], TOKEN, Counters(), True), self.clock.now)
            self.device.adopt(station.rules, station.clock.pace_s)
        self._joined, self.stream = station, Stream(self, station)
        self.device.stream_opened(NAMES)
        self.stream.carry(True, [Opening(station.epoch, name, TOKEN)], self.cell.edge)

    def cut(self, noticed_after_s=0.0):
        if (stream := self.stream) is not None and stream.is_up:
            stream.is_up = False
            at, edge = self.clock.now + noticed_after_s, self.cell.edge
            self.clock.at(at, edge.wake, stream.station.scheduler.leave, stream)
            self.clock.at(at, self.wake, self._lost)

    def hear(self, stream, messages):
        for message in messages if stream is self.stream and stream.is_up else ():
            if isinstance(message, Refusal):
                self.cell.seen["refusals"] += 1
                self.cut()
                return
            self.device.receive(message, self.now)

    def submit(self, at_s, items, deadline_s, handler=ANYWHERE, **requeueing):
        """Returns a record that gains `outcome` and `took_s` when the submission ends."""
        record = {"labels": [item[2] for item in items], "deadline_s": deadline_s}

        def end(outcome):
            assert "outcome" not in record, "a submission ended twice"
            record.update(outcome=outcome, took_s=self.clock.now - at_s)

        def add():
            costs = self._costs.setdefault(handler, Costs(4, handler.on_device is not None))
            encoded, began = list(map(values.encode, items)), at_s + self.ahead_s
            terms = (costs, began, began + deadline_s, end)
            self.device.backlog.add(Submission(handler, encoded, False, *terms, **requeueing))

        # Like the runtime, this plans once for all that is submitted at one moment.
        self.clock.at(at_s, add)
        self.clock.at(at_s + 1e-9, self.wake)
        return record

    def step(self):
        if (share := self.device.advance(self.now)) is not None:
            outcome, took_s = self.cell.on_device(share)
            self.local_s += outcome.busy_s
            if took_s < math.inf:
                self.clock.at(self.clock.now + took_s, self.wake, self._worked, share, outcome)
        if outgoing := self.device.take_outgoing():
            self.stream.carry(True, outgoing, self.cell.edge)
        return self.device.due - self.ahead_s

    def _worked(self, share, outcome):
        self.device.back_from_device(share, outcome, None, self.now)

    def _lost(self):
        self.stream = None
        self.device.stream_lost()
        self.clock.at(self.clock.now + 0.25, self.wake, self.connect)


class Cell:
    def __init__(self, seed=0, noise=0.03, **settings):
        self.rng, self.noise, self.clock = random.Random(seed), noise, Clock()
        self.seen, self.edge_s, self.agents = Counter(), 0.0, []
        self.edge = Edge(self, Scenario(**{"servers": 2, "policy": "finish"} | settings))

    def agent(self, **link):
        self.agents.append(VirtualAgent(self, f"device-{len(self.agents)}", **link))
        return self.agents[-1]

    def at_edge(self, job):
        return self._timed(work_through(job.items, 1, job.budget_s))

    def on_device(self, share):
        return self._timed(work_through(share.items, 0, 2 * max(share.expected_s, 0.01)))

    def play(self, jobs, **link):
        """Jobs of benchmarks/workloads.py. Returns how many were on time."""
        agents = [self.agent(**link) for _ in range(max(job.device for job in jobs) + 1)]
        records = [
            agents[job.device].submit(
                1 + job.at_s, items(job.items, job.local_s, job.edge_s), job.deadline_s
            )
            for job in jobs
        ]
        self.clock.run(max(job.at_s + job.deadline_s for job in jobs) + 2)
        return sum(record["outcome"].on_time for record in records)

    def _timed(self, outcome):
        outcome.busy_s *= 1 + self.rng.expovariate(1 / self.noise)
        return outcome, outcome.busy_s + HANDING_OVER_S


_labels = itertools.count()


def items(count, local_s, edge_s, size_bytes=0):
    return [[local_s, edge_s, next(_labels), bytes(size_bytes)] for _ in range(count)]
