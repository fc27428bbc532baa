"""The real device and station cores on virtual time, trading real frames over the shared link.

Only the clock, the workers and the devices' threads are stand-ins. How long a job takes, and what
comes of it, is a function that the caller hands in.
"""

import functools
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from bs_server.work.batching import Call
from user_agent.application.costs import EnergyModel
from user_agent.application.device import Device
from user_agent.application.edge_link import EdgeLink
from user_agent.application.outcomes import Outcome
from user_agent.application.submissions import Chunk, Submission
from whittle_common.base.errors import HandlerError
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.frames import Message
from whittle_common.protocol.messages import Counters, Hello, Refusal
from whittle_common.protocol.work import Answer, Opening, Terms
from whittle_common.work.batches import CALL_S, BatchResult, Job, Loss
from whittle_common.work.handlers import Handler
from whittle_edge.sizing.link import SharedLink
from whittle_edge.sizing.report import EdgeUse
from whittle_edge.sizing.schedule import Ending
from whittle_edge.sizing.virtual_time import Carrier, Clock, StreamEnd, VirtualAlarm

AtEdge = Callable[[Job, float], tuple[BatchResult | Loss, float]]
OnDevice = Callable[[Job, float], tuple[BatchResult, float]]
"""From a job and the time at which it begins, to its outcome and how long it takes."""
Stages = Sequence[tuple[str, list[bytes]]]
"""Each a handler's name and its encoded items."""

_TOKEN = b"any 8 bytes"
_SHORTEST_WAIT_S = 1e-4
_RETRY_S = 0.25


class _Process:
    def __init__(self, clock: Clock) -> None:
        self.clock, self._alarm = clock, VirtualAlarm(clock, self.wake)

    def wake(self, action: Callable[..., None] | None = None, *arguments: Any) -> None:
        """All that happens to it comes through here."""
        if action is not None:
            action(*arguments)
        self._alarm.set_by(max(self._advance(), self.clock.now + _SHORTEST_WAIT_S))

    def _advance(self) -> float:
        """Returns when it is next due."""
        raise NotImplementedError


class VirtualStation(_Process):
    """A station and its workers."""

    def __init__(self, cell: "VirtualCell", scenario: Scenario, epoch: int) -> None:
        super().__init__(cell.clock)
        self._cell = cell
        self.core = Station(scenario, cell.settings, epoch, cell.handlers)
        self.core.start_if_complete(cell.clock.now)

    @property
    def use(self) -> EdgeUse:
        """Since the start."""
        return EdgeUse.of(self.core.scheduler.tally)

    def hear(self, stream: StreamEnd, messages: list[Message]) -> None:
        scheduler = self.core.scheduler
        for message in messages if stream.is_open else ():
            if isinstance(message, Opening):
                scheduler.open(stream, message, stream)
            elif not isinstance(message, Terms | Answer):
                scheduler.receive(stream, message, self.clock.now)
        stream.keep_at_most(scheduler.bytes_expected(stream))

    def _advance(self) -> float:
        core, scheduler, now = self.core, self.core.scheduler, self.clock.now
        if now >= core.due:
            core.advance(now)
            core.take_outgoing()
        scheduler.advance(now)
        for call in scheduler.take_begun():
            outcome, took_s = self._cell.at_edge(call.job, now)
            self.clock.at(now + took_s, self.wake, self._ended, call, outcome)
        streams: dict[StreamEnd, None] = {}
        for stream, message in scheduler.take_outgoing():
            assert isinstance(stream, StreamEnd)
            streams[stream] = None
            if isinstance(message, Refusal):
                stream.close()
            else:
                stream.put(message)
        for stream in streams:
            stream.flush()
        return min(core.due, scheduler.due)

    def _ended(self, call: Call, outcome: BatchResult | Loss) -> None:
        self.core.scheduler.ended(call, outcome, self.clock.now)


class VirtualAgent(_Process):
    """A device and its thread. It joins its cells, and opens its Work streams, at once."""

    def __init__(self, cell: "VirtualCell", name: str, up: Carrier, down: Carrier) -> None:
        super().__init__(cell.clock)
        self._cell, self._up, self._down = cell, up, down
        # No two machines' clocks agree.
        self._ahead_s = random.Random(name).uniform(0, 1e6)
        self.device = Device(name, Scenario(policy=cell.policy), EnergyModel(), self._now)
        self.streams: dict[StreamEnd, EdgeLink] = {}
        self._known = [self.device.station() for _ in cell.stations[: None if cell.spread else 1]]
        for place in range(len(self._known)):
            self._connect(place)

    def submission(
        self,
        name: str,
        items: list[bytes],
        deadline_s: float,
        on_end: Callable[[Outcome | HandlerError], None],
    ) -> Submission:
        """For `device.add`. It is planned with all else that is submitted at this moment."""
        self._alarm.set_by(self.clock.now)
        times = self._now, self._now + deadline_s
        return self.device.submission(self._cell.handlers[name], items, True, times, on_end)

    def offer(self, stages: Stages, deadline_s: float, on_end: Callable[[Ending], None]) -> None:
        """Submit each stage when the one before it is done, all under one deadline from now."""
        began = self._now
        job = self.device.stages(began + deadline_s) if len(stages) > 1 else None

        def submit(place: int) -> None:
            time_s, ended = began + deadline_s - self._now, functools.partial(end, place)
            self.device.add(self.submission(*stages[place], time_s, ended), job)

        def end(place: int, outcome: Outcome | HandlerError) -> None:
            cause = "error" if isinstance(outcome, HandlerError) else outcome.cause
            if cause is None and place + 1 < len(stages):
                self.clock.at(self.clock.now, submit, place + 1)
                return
            if job is not None:
                job.close()
            on_end(Ending(self._now - began, cause))

        submit(0)

    @property
    def _now(self) -> float:
        return self.clock.now + self._ahead_s

    def _connect(self, place: int) -> None:
        station, name = self._cell.stations[place], self.device.name
        core, (bidding, link) = station.core, self._known[place]
        if name not in core.roster.holders:
            core.receive(self, Hello([name], _TOKEN, Counters(), standing=True), self.clock.now)
        bidding.adopt(core.rules, core.clock.pace_s)
        ours = StreamEnd(self.clock, self._up, functools.partial(self.wake, self._hear))
        theirs = StreamEnd(self.clock, self._down, functools.partial(station.wake, station.hear))
        ours.peer, ours.on_close = theirs, lambda: self.wake(self._lost, ours, place)
        theirs.peer, theirs.on_close = ours, lambda: station.wake(core.scheduler.leave, theirs)
        self.streams[ours] = self.device.connect(tuple(self._cell.handlers), bidding, link)
        ours.put(Opening(core.epoch, name, _TOKEN, ahead=True, spreads=len(self._known) > 1))
        ours.flush()

    def _lost(self, stream: StreamEnd, place: int) -> None:
        self.device.disconnect(self.streams.pop(stream), self._now)
        self.clock.at(self.clock.now + _RETRY_S, self.wake, self._connect, place)

    def _hear(self, stream: StreamEnd, messages: list[Message]) -> None:
        for message in messages if stream in self.streams else ():
            if isinstance(message, Terms | Answer):
                self.device.receive(self.streams[stream], message, self._now)

    def _advance(self) -> float:
        device = self.device
        if (chunk := device.advance(self._now)) is not None:
            self._work(chunk, device.own_work.job, 0.0, BatchResult([], 0.0))
        if device.fault is not None:
            raise device.fault
        for stream, link in self.streams.items():
            for message in link.take_outgoing():
                stream.put(message)
            stream.flush()
        return device.due - self._ahead_s

    def _work(self, chunk: Chunk, job: Job, busy_s: float, last: BatchResult) -> None:
        """A little at a time, since the job's budget may be cut meanwhile."""
        results, busy_s = chunk.results, busy_s + last.busy_s
        results += last.results
        if last.error or len(results) == len(job.items) or busy_s >= job.budget_s:
            return self.wake(self._worked, chunk, BatchResult(results, busy_s, last.error))
        rest = Job(job.handler, job.items[len(results) :], CALL_S)
        more, took_s = self._cell.on_device(rest, self.clock.now)
        self.clock.at(self.clock.now + took_s, self._work, chunk, job, busy_s, more)

    def _worked(self, chunk: Chunk, outcome: BatchResult) -> None:
        self.device.back_from_device(chunk, outcome, None, self._now)


class VirtualCell:
    """Stations with so many `servers` each, and the agents that `agent` adds, on one clock."""

    def __init__(
        self,
        handlers: Mapping[str, Handler],
        servers: Sequence[int],
        link: SharedLink,
        at_edge: AtEdge,
        on_device: OnDevice,
        *,
        policy: str = "finish",
        weights: str | None = None,
        spread: bool = True,
        start_s: float = 0.0,
    ) -> None:
        self.handlers, self.at_edge, self.on_device = handlers, at_edge, on_device
        self.clock, self.policy, self.spread = Clock(start_s), policy, spread
        self.settings = ServerSettings(handlers="virtual").replace(weights=weights or ())
        self._up, self._down = Carrier(self.clock, link.up), Carrier(self.clock, link.down)
        self.stations = [
            VirtualStation(self, Scenario(servers=count, policy=policy), epoch)
            for epoch, count in enumerate(servers, 1)
        ]

    def agent(self, name: str) -> VirtualAgent:
        return VirtualAgent(self, name, self._up, self._down)
