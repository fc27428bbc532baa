"""The shared link as a state machine: packets and the time go in, packets come out.

Both the proxy and virtual time drive it. Logs and outages count from the time 0.
"""

import heapq
import itertools
import math
import random
from collections import deque
from collections.abc import Sequence
from typing import Any

from whittle_edge.sizing.workload import LinkSettings

TURN_BYTES = 4000
LOG_STEP_S = 0.1
"""How long each rate of a radio log holds."""
_EDGE_S = 1e-9


class Capacity:
    """How fast one direction sends at each moment: rates that repeat, less the outages."""

    def __init__(self, rates_bps: Sequence[float], settings: LinkSettings) -> None:
        self._rates = [rate / 8 for rate in rates_bps]
        self.peak_bytes_per_s = max(self._rates)
        self._period_s = settings.outage_every_s
        self._outage_s = settings.outage_ms / 1000
        self.is_limited = self._rates != [math.inf]

    def sent_at(self, start_s: float, size_bytes: float) -> float:
        """When so many bytes are through. A log's silence is given up on after a day."""
        now = start_s
        while now < start_s + 86_400:
            rate, until = self._rate_from(now)
            if rate and (done := now + size_bytes / rate) <= until:
                return done
            size_bytes, now = size_bytes - rate * (until - now), until
        return now

    def bytes_between(self, start_s: float, end_s: float) -> float:
        total = 0.0
        while start_s < end_s:
            rate, until = self._rate_from(start_s)
            total, start_s = total + rate * (min(until, end_s) - start_s), until
        return total

    def _rate_from(self, now: float) -> tuple[float, float]:
        """In bytes a second, and until when it holds."""
        if now < -_EDGE_S:
            # Those who join before the start find the link at its best.
            return self.peak_bytes_per_s, 0.0
        rate, until = self._rates[0], math.inf
        if len(self._rates) > 1:
            step = math.floor((now + _EDGE_S) / LOG_STEP_S)
            rate, until = self._rates[step % len(self._rates)], (step + 1) * LOG_STEP_S
        if self._period_s is not None:
            period_ends = ((now + _EDGE_S) // self._period_s + 1) * self._period_s
            if now + _EDGE_S >= period_ends - self._outage_s:
                return 0.0, period_ends
            until = min(until, period_ends - self._outage_s)
        return rate, until


class Flow:
    """One direction of one connection. Its packets arrive in order."""

    def __init__(self) -> None:
        self.waiting_bytes = 0
        self.packets: deque[tuple[int, Any]] = deque()
        self.last_arrival = -math.inf

    def had_turn(self) -> None:
        """Called when its buffer has gained room."""


class Direction:
    """Flows with bytes waiting take turns. After any `send`, and when `due` comes, `advance`."""

    def __init__(self, capacity: Capacity, settings: LinkSettings, seed: str) -> None:
        self.capacity = capacity
        self.sent_bytes = 0
        self.delay_s = settings.round_trip_ms / 2000
        self._jitter_s, self._rng = settings.jitter_ms / 1000, random.Random(seed)
        self.buffer_bytes = 1000 * settings.buffer_kb
        self._turn_bytes = TURN_BYTES if capacity.is_limited else 2**62
        self._turns: deque[Flow] = deque()
        self._sending: Flow | None = None
        """Has more to send after the turn that is under way."""
        self._free_at = -math.inf
        self._in_flight: list[tuple[float, int, Any]] = []
        self._order = itertools.count()

    @property
    def due(self) -> float:
        arrival = self._in_flight[0][0] if self._in_flight else math.inf
        return min(arrival, self._free_at) if self._turns or self._sending else arrival

    def room_bytes(self, flow: Flow) -> float:
        """What the flow's buffer can still take. A sender that sends more is not refused."""
        return self.buffer_bytes - flow.waiting_bytes

    def send(self, flow: Flow, size_bytes: int, packet: Any, now: float) -> None:
        """`advance` returns the packet once the last of its bytes has arrived."""
        self._take_turns(now)
        if not flow.packets:
            self._turns.append(flow)
        flow.packets.append((size_bytes, packet))
        flow.waiting_bytes += size_bytes
        self._free_at = max(self._free_at, now)
        self._take_turns(now)

    def drop(self, flow: Flow) -> None:
        """Forget what a closed connection has waiting."""
        if flow is self._sending:
            self._sending = None
        elif flow.packets:
            self._turns.remove(flow)
        flow.packets.clear()
        flow.waiting_bytes = 0

    def advance(self, now: float) -> list[Any]:
        """The packets that have arrived."""
        self._take_turns(now)
        arrived = []
        while self._in_flight and self._in_flight[0][0] <= now:
            arrived.append(heapq.heappop(self._in_flight)[2])
        return arrived

    def _take_turns(self, now: float) -> None:
        while self._free_at <= now and (self._turns or self._sending):
            if self._sending is not None:
                self._turns.append(self._sending)
            flow = self._turns.popleft()
            self._send_turn(flow)
            self._sending = flow if flow.packets else None
            flow.had_turn()

    def _send_turn(self, flow: Flow) -> None:
        turn_bytes = min(flow.waiting_bytes, self._turn_bytes)
        flow.waiting_bytes -= turn_bytes
        self.sent_bytes += turn_bytes
        self._free_at = self.capacity.sent_at(self._free_at, turn_bytes)
        arrival = self._free_at + self.delay_s
        if self._jitter_s:
            arrival += self._rng.uniform(-self._jitter_s, self._jitter_s)
        flow.last_arrival = arrival = max(arrival, flow.last_arrival)
        while flow.packets:
            size_bytes, packet = flow.packets.popleft()
            if size_bytes > turn_bytes:
                flow.packets.appendleft((size_bytes - turn_bytes, packet))
                return
            turn_bytes -= size_bytes
            heapq.heappush(self._in_flight, (arrival, next(self._order), packet))


class SharedLink:
    """An uplink and a downlink. `log_bps` is the uplink's rate in each step of a radio log."""

    def __init__(self, settings: LinkSettings, seed: int = 0, log_bps: Sequence[float] = ()):
        def direction(name: str, mbps: float | None, log_bps: Sequence[float]) -> Direction:
            capacity = Capacity(log_bps or [1e6 * (mbps or math.inf)], settings)
            return Direction(capacity, settings, f"{seed} {name}")

        self.up = direction("up", settings.uplink_mbps, log_bps)
        self.down = direction("down", settings.downlink_mbps, ())
