"""The real device and station cores on virtual time, trading real frames over the shared link.

Only the clock, the workers and the devices' threads are stand-ins. How long a job takes, and what
comes of it, is a function that the caller hands in.
"""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from bs_server.work.sessions import Ticket
from user_agent.application.costs import Costs, EnergyModel
from user_agent.application.device import Device
from user_agent.application.own_work import STINT_S
from user_agent.application.submissions import Chunk, Outcome, Submission
from whittle_common.base.errors import HandlerError, InputError
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.frames import Framer, Message
from whittle_common.protocol.messages import Counters, Hello, Refusal
from whittle_common.protocol.work import Answer, Opening, Terms
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler
from whittle_edge.sizing.link import Direction, Flow, SharedLink
from whittle_edge.sizing.report import EdgeUse
from whittle_edge.sizing.schedule import Ending

AtEdge = Callable[[Job, float], tuple[BatchResult | Loss, float]]
OnDevice = Callable[[Job, float], tuple[BatchResult, float]]
"""From a job and the time at which it begins, to its outcome and how long it takes."""
Stages = Sequence[tuple[str, list[bytes]]]
"""Each a handler's name and its encoded items."""

_TOKEN = b"any 8 bytes"
_FRAME_OVERHEAD_BYTES = 14
"""The headers of gRPC and HTTP/2."""
_SHORTEST_WAIT_S = 1e-4
_RETRY_S = 0.25


class Clock:
    """Virtual time. Actions at the same time run in the order in which they were set."""

    def __init__(self, now: float = 0.0) -> None:
        self.now, self._order = now, itertools.count()
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []

    def at(self, time_s: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (max(time_s, self.now), next(self._order), action, arguments))

    def run(self, until_s: float) -> None:
        while self._events and self._events[0][0] <= until_s:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = until_s


class _Alarm:
    def __init__(self, clock: Clock, ring: Callable[[], None]) -> None:
        self._clock, self._ring, self._at = clock, ring, math.inf

    def set_by(self, at: float) -> None:
        if at < self._at:
            self._at = at
            self._clock.at(at, self._fire, at)

    def _fire(self, set_for: float) -> None:
        if set_for == self._at:
            self._at = math.inf
            self._ring()


class _Carrier:
    """Drives one direction of the link."""

    def __init__(self, clock: Clock, direction: Direction) -> None:
        self._clock, self._direction = clock, direction
        self._alarm = _Alarm(clock, self._deliver)

    def send(self, flow: Flow, frame: bytes, to: "_StreamEnd") -> None:
        size_bytes = len(frame) + _FRAME_OVERHEAD_BYTES
        self._direction.send(flow, size_bytes, (to, frame), self._clock.now)
        self._alarm.set_by(self._direction.due)

    def _deliver(self) -> None:
        for end, frame in self._direction.advance(self._clock.now):
            if end.is_open:
                end.hear(end, end.read(frame, self._clock.now))
                end.flush()
        self._alarm.set_by(self._direction.due)


class _StreamEnd(Framer):
    """One end of a Work stream."""

    peer: "_StreamEnd"

    def __init__(
        self, clock: Clock, carrier: _Carrier, hear: Callable[["_StreamEnd", list[Message]], None]
    ) -> None:
        super().__init__()
        self.hear, self.is_open = hear, True
        self.on_close: Callable[[], None] = lambda: None
        self._clock, self._carrier, self._flow = clock, carrier, Flow()

    def flush(self) -> None:
        while self.is_open and (frame := self.take_frame(self._clock.now)) is not None:
            self._carrier.send(self._flow, frame, self.peer)

    def close(self) -> None:
        for end in (self, self.peer):
            if end.is_open:
                end.is_open = False
                self._clock.at(self._clock.now, end.on_close)


class VirtualStation:
    """A station and its workers."""

    def __init__(self, cell: "VirtualCell", scenario: Scenario, epoch: int) -> None:
        self._cell, self._clock = cell, cell.clock
        self.core = Station(scenario, ServerSettings(handlers="virtual"), epoch, cell.handlers)
        self.core.start_if_complete(cell.clock.now)
        self._alarm = _Alarm(cell.clock, self.advance)

    @property
    def use(self) -> EdgeUse:
        """Since the start."""
        tally = self.core.scheduler.tally
        calls = sum(handler.calls for handler in tally.by_handler.values())
        return EdgeUse(tally.busy_s, calls, sum(h.items for h in tally.by_handler.values()))

    def hear(self, stream: _StreamEnd, messages: list[Message]) -> None:
        scheduler, now = self.core.scheduler, self._clock.now
        for message in messages:
            if isinstance(message, Opening):
                scheduler.seat(stream, message.user, now)
            elif not isinstance(message, Terms | Answer):
                scheduler.receive(stream, message, now)
        self.advance()

    def lost(self, stream: _StreamEnd) -> None:
        self.core.scheduler.leave(stream)
        self.advance()

    def advance(self) -> None:
        core, scheduler, now = self.core, self.core.scheduler, self._clock.now
        if now >= core.due:
            core.advance(now)
            core.take_outgoing()
        scheduler.advance(now)
        for ticket in scheduler.take_begun():
            assert ticket.job is not None
            outcome, took_s = self._cell.at_edge(ticket.job, now)
            self._clock.at(now + took_s, self._ended, ticket, outcome)
        streams: dict[_StreamEnd, None] = {}
        for stream, message in scheduler.take_outgoing():
            assert isinstance(stream, _StreamEnd)
            streams[stream] = None
            if isinstance(message, Refusal):
                stream.close()
            else:
                stream.put(message)
        for stream in streams:
            stream.flush()
        self._alarm.set_by(max(min(core.due, scheduler.due), now + _SHORTEST_WAIT_S))

    def _ended(self, ticket: Ticket, outcome: BatchResult | Loss) -> None:
        self.core.scheduler.ended(ticket, outcome, self._clock.now)
        self.advance()


class VirtualAgent:
    """A device and its thread. It has joined the cell, and opens its Work stream at once."""

    def __init__(self, cell: "VirtualCell", name: str) -> None:
        self._cell, self._clock, self._station = cell, cell.clock, cell.stations[0]
        # No two machines' clocks agree.
        self._ahead_s = random.Random(name).uniform(0, 1e6)
        self.device = Device(name, Scenario(), EnergyModel(), self._now)
        self._costs: dict[str, Costs] = {}
        self._alarm = _Alarm(cell.clock, self._advance)
        core = self._station.core
        core.receive(self, Hello([name], _TOKEN, Counters(), True), cell.clock.now)
        self.device.adopt(core.rules, core.clock.pace_s)
        self._connect()

    def offer(self, stages: Stages, deadline_s: float, on_end: Callable[[Ending], None]) -> None:
        """Submit each stage when the one before it is done, all under one deadline from now."""
        began = self._now

        def submit(place: int) -> None:
            name, items = stages[place]
            handler = self._cell.handlers[name]
            if name not in self._costs:
                self._costs[name] = Costs(4, handler.on_device is not None)

            def end(outcome: Outcome | HandlerError) -> None:
                if isinstance(outcome, HandlerError):
                    on_end(Ending(self._now - began, "error"))
                elif outcome.on_time and place + 1 < len(stages):
                    self._clock.at(self._clock.now, submit, place + 1)
                else:
                    on_end(Ending(self._now - began, None if outcome.on_time else "late"))

            terms = (self._costs[name], self._now, began + deadline_s, end)
            self.device.backlog.add(Submission(handler, items, True, *terms))
            self._alarm.set_by(self._clock.now)

        submit(0)

    @property
    def _now(self) -> float:
        return self._clock.now + self._ahead_s

    def _connect(self) -> None:
        cell, station = self._cell, self._station
        ours = self._stream = _StreamEnd(cell.clock, cell.uplink, self._hear)
        theirs = _StreamEnd(cell.clock, cell.downlink, station.hear)
        ours.peer, ours.on_close = theirs, self._lost
        theirs.peer, theirs.on_close = ours, lambda: station.lost(theirs)
        self.device.stream_opened(tuple(cell.handlers))
        ours.put(Opening(station.core.epoch, self.device.name, _TOKEN))
        ours.flush()

    def _lost(self) -> None:
        self.device.stream_lost()
        self._advance()
        self._clock.at(self._clock.now + _RETRY_S, self._connect)

    def _hear(self, stream: _StreamEnd, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, Terms | Answer):
                self.device.receive(message, self._now)
        self._advance()

    def _advance(self) -> None:
        device, now = self.device, self._clock.now
        if (chunk := device.advance(self._now)) is not None:
            job = Job(chunk.first.handler.name, chunk.items, 2 * max(STINT_S, chunk.expected_s))
            outcome, took_s = self._cell.on_device(job, now)
            self._clock.at(now + took_s, self._worked, chunk, outcome)
        if device.fault is not None:
            raise device.fault
        for message in device.take_outgoing():
            self._stream.put(message)
        self._stream.flush()
        self._alarm.set_by(max(device.due - self._ahead_s, now + _SHORTEST_WAIT_S))

    def _worked(self, chunk: Chunk, outcome: BatchResult) -> None:
        self.device.back_from_device(chunk, outcome, None, self._now)
        self._advance()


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
        if weights is not None or len(servers) > 1:
            raise InputError("virtual time takes no weights, and one station")
        self.handlers, self.at_edge, self.on_device = handlers, at_edge, on_device
        self.clock = Clock(start_s)
        self.uplink, self.downlink = _Carrier(self.clock, link.up), _Carrier(self.clock, link.down)
        self.stations = [
            VirtualStation(self, Scenario(servers=count, policy=policy), epoch)
            for epoch, count in enumerate(servers, 1)
        ]

    def agent(self, name: str) -> VirtualAgent:
        return VirtualAgent(self, name)
