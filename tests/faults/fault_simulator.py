"""The real cores in one thread, on a network and machines that fail as a seed dictates.

Reports and decisions are delayed, lost, doubled and reordered, and may surface on a later
connection, even to a later server. That is worse than gRPC can do. Connections break, and either
side freezes, crashes and restarts. The promises are checked at every step.

    python -m tests.faults.fault_simulator 10000
"""

import heapq
import itertools
import math
import random
import sys
from collections import Counter
from dataclasses import dataclass

import numpy as np

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from user_agent.connection.session import AgentSession
from user_agent.fleet.fleet import Fleet
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import Decision, Hello, Probe, Refusal, Report, Welcome
from whittle_common.readers.loading import load_world

STORM_S, CALM_S, LONGEST_DELAY_S = 30, 14, 8


class BrokenPromise(AssertionError):
    pass


def promise(holds, text):
    if not holds:
        raise BrokenPromise(text)


@dataclass(eq=False)
class Connection:
    device: "Device"
    stream: int
    token: bytes
    server: "Server"
    station: Station
    open_at_server: bool = True


class WatchedFleet(Fleet):
    """Tells the simulation of every grant that it acts on, and counts its tasks separately."""

    def __init__(self, world, device):
        super().__init__(world)
        self.device, self.ended = device, 0

    def adopt(self, rules, pace_s, from_start):
        super().adopt(rules, pace_s, from_start)
        self.ended *= not from_start

    def end_slot(self, granted, *more):
        session, simulation = self.device.session, self.device.simulation
        for row in np.flatnonzero(granted):
            grant = (session.epoch, session.slot, self.names[row])
            promise(grant in simulation.unused_grants, f"acted on {grant}: not given, or used")
            simulation.unused_grants.remove(grant)
            simulation.seen["grants used"] += 1
        self.ended += int(np.sum(self.view(np.zeros(0)).slots_left == 1))
        super().end_slot(granted, *more)
        completed, missed = self.outcome().totals[:2].sum(axis=1)
        promise(completed + missed == self.ended, "a task ended as both outcomes, or as neither")


class Node:
    """A process with one timer. While it is frozen, whatever is for it waits."""

    def __init__(self, simulation):
        self.simulation, self.frozen_until, self.alarm_at = simulation, 0.0, math.inf

    def later(self, delay_s, action, *arguments):
        self.simulation.at(self.simulation.now + delay_s, self.wake, action, arguments)

    def wake(self, action, arguments):
        if self.simulation.now < self.frozen_until:
            self.simulation.at(self.frozen_until, self.wake, action, arguments)
            return
        action(*arguments)
        self.send_all()
        due = max(self.due, self.simulation.now)
        if due < self.alarm_at:
            self.alarm_at = due
            self.simulation.at(due, self.wake, self.ring, (due,))

    def ring(self, set_for):
        if set_for == self.alarm_at:
            self.alarm_at = math.inf
            self.advance()


class Server(Node):
    def __init__(self, simulation):
        super().__init__(simulation)
        self.station = None

    @property
    def due(self):
        return self.station.due if self.station else math.inf

    def start(self):
        simulation, stations = self.simulation, self.simulation.stations
        self.station = Station(simulation.scenario, simulation.settings, len(stations) + 1)
        stations.append(self.station)
        self.station.start_if_complete(simulation.now)

    def crash(self):
        if self.station is not None:
            self.station = None
            for device in self.simulation.devices:
                for connection in device.connections.values():
                    if connection.server is self:
                        self.simulation.cut(connection)
            self.later(self.simulation.outage_s(), self.start)

    def advance(self):
        if self.station is not None:
            self.station.advance(self.simulation.now)

    def receive(self, connection, message):
        if isinstance(message, Report):
            members = self.station.roster.members if self.station else {}
            heirs = (link for link in members if link.token == connection.token)
            connection = connection if self.simulation.virtual else next(heirs, None)
            if connection not in members:
                return
        if connection.station is self.station and connection.open_at_server:
            self.station.receive(connection, message, self.simulation.now)
        elif isinstance(message, Hello):
            self.simulation.cut(connection)

    def notice_loss(self, connection):
        connection.open_at_server = False
        connection.station.leave(connection)

    def send_all(self):
        if self.station is None:
            return
        simulation, grants = self.simulation, 0
        for connection, message in self.station.take_outgoing():
            if isinstance(message, Decision):
                names = connection.device.session.hello(connection.stream).names
                for name in itertools.compress(names, message.granted):
                    simulation.unused_grants.add((message.epoch, message.slot, name))
                    grants += 1
                simulation.haunt(connection, message)
            connection.open_at_server &= not isinstance(message, Refusal)
            simulation.carry(connection.device, connection, message)
        promise(grants <= self.station.auction.servers, f"{grants} grants in one slot")
        promise(simulation.counted() <= simulation.ended(), "a task was counted twice")


class Device(Node):
    def __init__(self, simulation, world):
        super().__init__(simulation)
        self.world, self.per_stream = world, simulation.rng.choice([1, 2])
        self.fleets, self.connections = [], {}

    @property
    def due(self):
        return self.session.due

    @property
    def server(self):
        return self.simulation.server

    def start(self):
        """Also a restart: the old process's connections linger until the server notices."""
        simulation = self.simulation
        for connection in self.connections.values():
            simulation.cut(connection)
        self.fleets.append(WatchedFleet(self.world, self))
        secret = simulation.rng.randbytes(12)
        self.session = AgentSession(
            self.fleets[-1], self.per_stream, secret, simulation.now, idle_pace_s=1
        )
        self.connections = {}
        for stream in range(self.session.streams):
            self.dial(stream)

    def dial(self, stream):
        station = self.server.station
        if stream in self.connections:
            return
        if station is None:
            self.later(0.5, self.dial, stream)
            return
        hello = self.session.hello(stream)
        connection = Connection(self, stream, hello.token, self.server, station)
        self.connections[stream] = connection
        self.simulation.carry(self.server, connection, hello)

    def advance(self):
        self.session.advance(self.simulation.now)

    def receive(self, connection, message):
        simulation = self.simulation
        if isinstance(message, Decision):
            self.session.decided(connection.stream, message, simulation.now)
        elif self.connections.get(connection.stream) is not connection:
            return
        elif isinstance(message, Welcome):
            self.session.welcomed(connection.stream, message, simulation.now)
        elif isinstance(message, Probe):
            simulation.carry(connection.server, connection, message)
        else:
            self.notice_loss(connection)

    def notice_loss(self, connection):
        if self.connections.get(connection.stream) is connection:
            del self.connections[connection.stream]
            self.session.dropped(connection.stream, self.simulation.now)
            self.later(self.simulation.rng.uniform(0, 0.5), self.dial, connection.stream)

    def send_all(self):
        for stream, report in self.session.take_outgoing():
            self.simulation.carry(self.server, self.connections[stream], report)


class Simulation:
    device_kind, calm_s = Device, CALM_S

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.now, self._events, self._order = 0.0, [], itertools.count()
        self.unused_grants, self.seen, self._decisions = set(), Counter(), {}
        policy = rng.choice(["whittle", "stlw", "edf", "finish"])
        self.scenario = Scenario(users=6, servers=rng.randint(1, 4), policy=policy, seed=seed)
        self.virtual = rng.random() < 0.25
        clock = {"expect": 6, "timeout": 1e9} if self.virtual else {"pace": 1.0}
        self.settings = ServerSettings(**clock)
        self.fault_rate = rng.choice([0.02, 0.1, 0.3])
        world = load_world(self.scenario)
        self.server, self.stations = Server(self), []
        parts = [world.part(np.array(rows)) for rows in ([0], [1, 2], [3, 4, 5])]
        self.devices = [self.device_kind(self, part) for part in parts]

    def outage_s(self):
        return self.rng.uniform(0, 3)

    def at(self, time_s, action, *arguments):
        heapq.heappush(self._events, (time_s, next(self._order), action, arguments))

    def counted(self):
        return sum(sum(station.roster.totals()[:2]) for station in self.stations)

    def ended(self):
        return sum(fleet.ended for device in self.devices for fleet in device.fleets)

    def carry(self, node, connection, message):
        rng, delays = self.rng, [self.rng.uniform(0.05, 0.6 if self.virtual else 0.2)]
        if self.now < STORM_S and rng.random() < self.fault_rate:
            fault = rng.choice(["delayed", "doubled", "lost"])
            self.seen[fault] += 1
            late_s = rng.uniform(0, rng.choice([1, LONGEST_DELAY_S]))
            if fault == "lost":
                delays = []
            elif fault == "delayed":
                delays = [late_s]
            elif isinstance(message, Report | Decision):
                delays.append(late_s)
            # gRPC loses a message only with its connection. The wall clock must cope regardless.
            if fault != "doubled" and (self.virtual or not isinstance(message, Report | Decision)):
                self.cut(connection)
        for delay_s in delays:
            node.later(delay_s, node.receive, connection, message)

    def haunt(self, connection, decision):
        """The worst-timed duplicate: an earlier server's decision for a slot of the same number."""
        place = (connection.device, connection.stream, decision.slot)
        ghost = self._decisions.setdefault(place, decision)
        if ghost is not decision and self.now < STORM_S and self.rng.random() < self.fault_rate:
            connection.device.later(0, connection.device.receive, connection, ghost)

    def cut(self, connection):
        for node in (connection.server, connection.device):
            node.later(self.rng.uniform(0, 4), node.notice_loss, connection)

    def strike(self):
        rng, device = self.rng, self.rng.choice(self.devices)
        fault = rng.choice(["server crash", "agent crash", "freeze", "cut"])
        self.seen[fault] += 1
        if fault == "server crash":
            self.server.later(0, self.server.crash)
        elif fault == "agent crash":
            device.later(0, device.start)
        elif fault == "freeze":
            rng.choice([device, self.server]).frozen_until = self.now + rng.uniform(0, 5)
        elif device.connections:
            self.cut(rng.choice(list(device.connections.values())))

    def run_until(self, end_s):
        while self._events and self._events[0][0] <= end_s:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
            self.seen["steps"] += 1
        self.now = end_s

    def run(self):
        for node in (self.server, *self.devices):
            node.later(0, node.start)
        for _ in range(self.rng.randint(0, 8)):
            self.at(self.rng.uniform(1, STORM_S - 5), self.strike)
        self.run_until(STORM_S + self.calm_s)
        tally, ended = self.server.station.tally, self.ended()
        slots, late = tally.slots, tally.late_user_slots
        self.run_until(self.now + 3)
        promise(len(self.server.station.roster.holders) == 6, "somebody never came back")
        promise(tally.slots > slots, "slots stopped for good")
        promise(tally.late_user_slots == late, "somebody stayed out of step")
        if not self.seen["server crash"] + self.seen["agent crash"]:
            promise(self.counted() >= ended, "a task was never counted")
        return self.seen


def main(kind):
    total = Counter()
    for seed in range(int(sys.argv[1])):
        try:
            total += kind(seed).run()
        except BrokenPromise as error:
            sys.exit(f"seed {seed}: {error}")
    print(f"{sys.argv[1]} seeds kept every promise:", dict(sorted(total.items())))


if __name__ == "__main__":
    main(Simulation)
