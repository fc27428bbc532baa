"""The product's virtual cell, with a link for each device and with parts that can fail.

An item is a list: its seconds on the device, its seconds at the edge, a label and padding. Its
result is its label. The promises are checked at every step.
"""

import itertools
import random
from collections import Counter

from whittle_common.model.scenario import Scenario
from whittle_common.work import values
from whittle_common.work.batches import BatchResult
from whittle_common.work.handlers import Handler
from whittle_edge.sizing.link import SharedLink
from whittle_edge.sizing.virtual_cell import VirtualAgent, VirtualCell, VirtualStation
from whittle_edge.sizing.virtual_time import Carrier
from whittle_edge.sizing.workload import LinkSettings

ANYWHERE = Handler("anywhere", len, len, None)
EDGE_ONLY = Handler("edge-only", len, None, None)
SMALLER = Handler("smaller", len, abs, None)
BATCHED = Handler("batched", len, None, 8)
HANDLERS = {handler.name: handler for handler in (ANYWHERE, EDGE_ONLY, SMALLER, BATCHED)}
HANDING_OVER_S = 0.0003
"""To a thread or a worker, and back."""
FIXED_S = 0.02
"""Of a batch of BATCHED."""


def work_through(job, side):
    results, busy_s, batch = [], 0.0, HANDLERS[job.handler].batch
    for first in range(0, len(job.items), batch or 1):
        taken = list(map(values.decode, job.items[first : first + (batch or 1)]))
        results += [values.encode(item[2]) for item in taken]
        busy_s += sum(item[side] for item in taken) + FIXED_S * bool(batch)
        if busy_s >= job.budget_s:
            break
    return BatchResult(results, busy_s)


class Freezing:
    """While it is frozen, whatever is for it waits."""

    frozen_until, _held = 0.0, ()

    def wake(self, action=None, *arguments):
        if not self._held and self.clock.now < self.frozen_until:
            self.clock.at(self.frozen_until, self._thaw)
        if self._held or self.clock.now < self.frozen_until:
            self._held += ((action, *arguments),)
        else:
            super().wake(action, *arguments)

    def _thaw(self):
        held, self._held = self._held, ()
        for call in held:
            self.wake(*call)


class Station(Freezing, VirtualStation):
    is_dead = False

    def wake(self, *call):
        if not self.is_dead:
            super().wake(*call)
            assert self.core.scheduler.calls_running <= self._cell.scenario.servers, (
                "more than M calls are running"
            )
            for call in self.core.scheduler.running:
                self._cell.seen["chunks in parts"] += any(g.results for g, _ in call.parts)


class Agent(Freezing, VirtualAgent):
    def __init__(self, cell, name, latency_s=0.0005, bps=1e9):
        self.latency_s = latency_s
        mbps = {"uplink_mbps": bps / 1e6, "downlink_mbps": bps / 1e6} if bps < 1e9 else {}
        link = SharedLink(LinkSettings(round_trip_ms=2000 * latency_s, **mbps))
        super().__init__(cell, name, Carrier(cell.clock, link.up), Carrier(cell.clock, link.down))

    def cut(self, noticed_after_s=0.0):
        for stream in self.streams:
            for end in (stream, stream.peer):
                if end.is_open:
                    end.is_open = False
                    self.clock.at(self.clock.now + noticed_after_s, end.on_close)

    def submit(self, at_s, items, deadline_s, handler=ANYWHERE, extension_s=0, extensions=0):
        """Returns a record that gains `outcome` and `took_s` when the submission ends."""
        record = {"labels": [item[2] for item in items], "deadline_s": deadline_s}

        def end(outcome):
            assert "outcome" not in record, "a submission ended twice"
            record.update(outcome=outcome, took_s=self.clock.now - at_s)

        def add():
            made = self.submission(handler.name, list(map(values.encode, items)), deadline_s, end)
            made.extension_s, made.extensions = extension_s, extensions
            self.device.add(made)

        self.clock.at(at_s, add)
        return record

    def _hear(self, stream, messages):
        self._cell.seen["frames down"] += 1
        super()._hear(stream, messages)

    def _worked(self, chunk, outcome):
        self._cell.seen["stints cut short"] += 0 < len(outcome.results) < len(chunk.parts)
        super()._worked(chunk, outcome)

    def _lost(self, stream, place):
        self._cell.seen["streams lost"] += 1
        super()._lost(stream, place)


class Cell(VirtualCell):
    def __init__(self, seed=0, noise=0.03, work_memory_mb=512, **settings):
        self.rng, self.noise = random.Random(seed), noise
        self.seen, self.edge_s, self.local_s, self.agents = Counter(), 0.0, 0.0, []
        self.scenario = Scenario(**{"servers": 2, "policy": "finish"} | settings)
        super().__init__(HANDLERS, [], SharedLink(LinkSettings()), self._at_edge, self._on_device)
        self.settings = self.settings.replace(work_memory_mb=work_memory_mb)
        self.stations = [Station(self, self.scenario, 1)]

    @property
    def station(self):
        return self.stations[0]

    def restart(self, away_s):
        self.station.is_dead = True
        for agent in self.agents:
            agent.cut()
        self.stations = [Station(self, self.scenario, self.station.core.epoch + 1)]
        self.station.frozen_until = self.clock.now + away_s

    def agent(self, **link):
        self.agents.append(Agent(self, f"device-{len(self.agents)}", **link))
        return self.agents[-1]

    def run_at_edge(self, job):
        return self._timed(work_through(job, 1))

    def run_on_device(self, job):
        return self._timed(work_through(job, 0))

    def play(self, jobs, **link):
        """Jobs of harness/jobs.py. Returns how many were on time."""
        agents = [self.agent(**link) for _ in range(max(job.device for job in jobs) + 1)]
        records = [
            agents[job.device].submit(
                1 + job.at_s, items(job.items, job.local_s, job.edge_s), job.deadline_s
            )
            for job in jobs
        ]
        self.clock.run(max(job.at_s + job.deadline_s for job in jobs) + 2)
        return sum(record["outcome"].on_time for record in records)

    def _at_edge(self, job, now):
        outcome, took_s = self.run_at_edge(job)
        self.seen["calls"] += 1
        self.seen["shared calls"] += job.is_shared
        self.edge_s += took_s
        return outcome, took_s

    def _on_device(self, job, now):
        outcome, took_s = self.run_on_device(job)
        self.local_s += outcome.busy_s
        return outcome, took_s

    def _timed(self, outcome):
        outcome.busy_s *= 1 + self.rng.expovariate(1 / self.noise)
        return outcome, outcome.busy_s + HANDING_OVER_S


_labels = itertools.count()


def items(count, local_s, edge_s, size_bytes=0):
    return [[local_s, edge_s, next(_labels), bytes(size_bytes)] for _ in range(count)]
