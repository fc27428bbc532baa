"""The real cores on virtual time, in processes whose every message takes time to handle."""

import heapq
import itertools
import math
from collections import defaultdict, deque

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from user_agent.connection.session import AgentSession
from user_agent.fleet.fleet import Fleet
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import numbered_names
from whittle_common.protocol.messages import Decision, Welcome
from whittle_common.readers.loading import load_world

MESSAGE_S = 0.01


class Loop:
    """A turn reads a message from each stream that has one, rings the timer, and then writes."""

    def __init__(self, cell, message_s):
        self.cell, self.message_s, self.delay_s = cell, message_s, 0.0
        self.now, self._turn_at, self._inbox = 0.0, math.inf, defaultdict(deque)

    def post(self, at, stream, message):
        self.cell.at(at, self._arrive, at, stream, message)

    def _arrive(self, at, stream, message):
        self._inbox[stream].append(message)
        self.wake(at)

    def wake(self, at):
        if (at := max(at, self.now)) < self._turn_at:
            self._turn_at = at
            self.cell.at(at, self._turn, at)

    def _turn(self, at):
        if at != self._turn_at:
            return
        self._turn_at = math.inf
        if at < self.now:
            self.wake(self.now)
            return
        self.now = at
        for stream, waiting in self._inbox.items():
            if waiting:
                self.now += self.message_s
                self.read(stream, waiting.popleft())
        if self.now >= self.core.due:
            self.core.advance(self.now)
        for stream, message in self.core.take_outgoing():
            self.now += self.message_s
            self.write(stream, message)
        self.wake(self.now if any(self._inbox.values()) else self.core.due)


class Server(Loop):
    def read(self, link, message):
        self.core.receive(link, message, self.now)

    def write(self, link, message):
        link[0].post(self.now, link[1], message)


class Gateway(Loop):
    def __init__(self, cell, name, users):
        super().__init__(cell, MESSAGE_S / 10)
        self.fleet = Fleet(load_world(Scenario(), numbered_names(name, users)))
        self.core = AgentSession(self.fleet, 1, name.encode().ljust(12), 0.0)
        for stream in range(users):
            self.write(stream, self.core.hello(stream))

    def read(self, stream, message):
        assert isinstance(message, Decision | Welcome), message
        act = self.core.decided if isinstance(message, Decision) else self.core.welcomed
        act(stream, message, self.now)

    def write(self, stream, message):
        self.cell.server.post(self.now + self.delay_s, (self, stream), message)


class BusyCell:
    def __init__(self, sizes, **settings):
        self.now, self._events, self._order = 0.0, [], itertools.count()
        users = sum(sizes)
        self.server = Server(self, MESSAGE_S)
        own = ServerSettings(expect=users, timeout=1e6, **settings)
        self.station = self.server.core = Station(Scenario(servers=users // 3), own, epoch=1)
        self.gateways = [Gateway(self, f"g{n}", size) for n, size in enumerate(sizes)]

    def at(self, time_s, action, *arguments):
        heapq.heappush(self._events, (time_s, next(self._order), action, arguments))

    def run(self, seconds):
        """Returns the grants a second that agents acted on."""
        before, self.now = self._grants(), self.now + seconds
        while self._events and self._events[0][0] <= self.now:
            _, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        return (self._grants() - before) / seconds

    def slot_s(self, seconds):
        before = self.station.tally.slots
        self.run(seconds)
        return seconds / (self.station.tally.slots - before)

    def _grants(self):
        return sum(gateway.fleet.grants_used for gateway in self.gateways)
