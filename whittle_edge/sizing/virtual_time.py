"""A clock, timers and Work streams on virtual time."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any

from whittle_common.protocol.frames import Framer, Message
from whittle_edge.sizing.link import Direction, Flow

_FRAME_OVERHEAD_BYTES = 14
"""The headers of gRPC and HTTP/2."""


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


class VirtualAlarm:
    """Rings once, at the earliest time that it was set for."""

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


class Carrier:
    """Drives one direction of the link."""

    def __init__(self, clock: Clock, direction: Direction) -> None:
        self._clock, self._direction = clock, direction
        self._alarm = VirtualAlarm(clock, self._deliver)

    def send(self, flow: Flow, frame: bytes, to: "StreamEnd") -> None:
        size_bytes = len(frame) + _FRAME_OVERHEAD_BYTES
        self._direction.send(flow, size_bytes, (to, frame), self._clock.now)
        self._alarm.set_by(self._direction.due)

    def _deliver(self) -> None:
        for end, frame in self._direction.advance(self._clock.now):
            if end.is_open:
                end.hear(end, end.read(frame, self._clock.now))
                end.flush()
        self._alarm.set_by(self._direction.due)


class StreamEnd(Framer):
    """One end of a Work stream."""

    peer: "StreamEnd"

    def __init__(
        self, clock: Clock, carrier: Carrier, hear: Callable[["StreamEnd", list[Message]], None]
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
