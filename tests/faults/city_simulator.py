"""The fault simulator for users that roam among three stations, each on a clock of its own.

Streams stall and break, stations crash, and either side freezes. On the virtual clock messages are
only slow, and the run must equal `simulate`.

    python -m tests.faults.city_simulator 1000
"""

import heapq
import itertools
import math
import random
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from tests.faults.fault_simulator import BrokenPromise, Node, promise
from user_agent.roaming.group import RoamingGroup
from user_agent.roaming.session import LoneUser, RoamingSession
from user_agent.roaming.site_prices import SitePrices
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import Decision, Probe, Refusal, Welcome
from whittle_common.readers.loading import load_world
from whittle_edge import simulate

STORM_S, CALM_S, FAREWELL_S = 20, 16, 1.5
USERS, SITES, VIRTUAL_SLOTS = 4, 3, 15
TOWN = {"hex_sites": SITES, "site_spacing_m": 100, "movement": "waypoint", "speed_mps": (10, 40)}
END = object()


@dataclass(eq=False)
class Stream:
    """Each direction keeps its order, as in gRPC. Without a session, it is the group's."""

    agent: "Agent"
    server: "Server"
    station: Station | None
    session: RoamingSession | None
    broken: bool = False
    closing: bool = False
    busy_until: dict = field(default_factory=lambda: defaultdict(float))


class WatchedUser(LoneUser):
    ended = 0

    def end_slot(self, granted, *more):
        city, session, name = self.city, self.session, self.names[0]
        if granted[0]:
            decided_at = city.unused_grants.pop((session.epoch, session.slot, name), None)
            promise(decided_at is not None, f"{name} acted on a grant that was not given, or used")
            site, at = city.last_used.get(name, (self.station, 0))
            in_time = site == self.station or decided_at - at > 0.99 or city.seen["server freeze"]
            promise(in_time or city.virtual, f"{name} used two sites within one slot")
            city.last_used[name] = self.station, decided_at
            city.seen["grants used"] += 1
        if not self.sitting_out:
            self.ended += int(self.view(np.zeros(0)).slots_left[0] == 1)
        super().end_slot(granted, *more)
        promise(self.totals[:2].sum() == self.ended, "a task ended as both outcomes, or as neither")


class Server(Node):
    station = None

    def __init__(self, city, site):
        super().__init__(city)
        self.site = site

    @property
    def due(self):
        return self.station.due if self.station else math.inf

    def start(self):
        city = self.simulation
        expect = len(city.world.sites[self.site].rows) + len(city.agents)
        clock = {"expect": expect, "timeout": 1e9} if city.virtual else {"pace": 1.0}
        self.station = Station(city.scenario, ServerSettings(**clock), len(city.stations) + 1)
        city.stations.append(self.station)
        self.station.start_if_complete(city.now)

    def crash(self):
        if self.station is not None:
            for stream in self.simulation.streams():
                if stream.server is self:
                    self.simulation.cut(stream)
            self.station = None
            self.later(self.simulation.rng.uniform(0, 6), self.start)

    def advance(self):
        if self.station is not None:
            self.station.advance(self.simulation.now)

    def receive(self, stream, message):
        if stream.station is not self.station or self.station is None:
            self.simulation.cut(stream)
        elif message is END:
            self.station.leave(stream)
            self.simulation.carry(stream.agent, stream, END)
        elif not stream.broken:
            self.station.receive(stream, message, self.simulation.now)

    def send_all(self):
        city = self.simulation
        for stream, message in self.station.take_outgoing() if self.station else ():
            if isinstance(message, Decision) and message.granted.any():
                grant = (message.epoch, message.slot, stream.session.user.names[0])
                city.unused_grants[grant] = city.now
                for own_slot in city.bid_for[grant]:
                    site = city.granted_at.setdefault((grant[2], own_slot), self.site)
                    promise(site == self.site, f"{grant[2]} was granted at two sites in one slot")
            city.carry(stream.agent, stream, message)
        promise(city.counted() <= city.ended(), "a task was counted twice")


class Agent(Node):
    """Drives a group as `RoamingClient` does."""

    def __init__(self, city, rows):
        super().__init__(city)
        self.site_prices, self.streams, sessions = SitePrices.of(city.world), {}, []
        for row in rows:
            user = WatchedUser(city.world.part(np.array([row])), self.site_prices, city.virtual)
            pace_s = math.inf if city.virtual else 1
            user.city, user.session = city, RoamingSession(user, city.rng.randbytes(12), 0, pace_s)
            sessions.append(user.session)
        self.group = RoamingGroup(sessions, self.site_prices, city.rng.randbytes(12))
        self.group.on_decided = lambda: [one.resume(city.now) for one in sessions]

    @property
    def due(self):
        return min(
            (one.due for one in self.group.sessions if not self.closing(one)), default=math.inf
        )

    def closing(self, session):
        return session in self.streams and self.streams[session].closing

    def start(self):
        for who in (*range(SITES), *self.group.sessions):
            self.dial(who)

    def dial(self, who):
        city, session = self.simulation, None if isinstance(who, int) else who
        if who not in self.streams:
            server = city.servers[session.user.station if session else who]
            stream = self.streams[who] = Stream(self, server, server.station, session)
            city.carry(server, stream, session.hello(0) if session else self.group.hello())

    def advance(self):
        for session in self.group.sessions:
            if not self.closing(session):
                session.advance(self.simulation.now)

    def receive(self, stream, message):
        now, session, site = self.simulation.now, stream.session, stream.server.site
        if self.streams.get(session or site) is not stream:
            return
        if message is END or isinstance(message, Refusal):
            self.lose(stream)
        elif isinstance(message, Probe):
            self.simulation.carry(stream.server, stream, message)
        elif not stream.closing:
            core, number = (session, 0) if session else (self.group, site)
            (core.welcomed if isinstance(message, Welcome) else core.decided)(number, message, now)

    def lose(self, stream):
        city, session = self.simulation, stream.session
        if self.streams.get(who := session or stream.server.site) is not stream:
            return
        del self.streams[who]
        if stream.closing:
            session.moved(city.rng.randbytes(12), city.now)
            city.seen["handovers"] += 1
        elif session:
            session.dropped(0, city.now)
        else:
            self.group.dropped(who)
        self.later(0 if stream.closing else city.rng.uniform(0.1, 0.5), self.dial, who)

    def give_up(self, stream):
        if self.streams.get(stream.session) is stream and not self.simulation.virtual:
            self.simulation.cut(stream)
            self.lose(stream)

    def send_all(self):
        city = self.simulation
        for session in self.group.sessions:
            stream, user = self.streams.get(session), session.user
            for _, report in session.take_outgoing():
                if report.offers.bidding.any():
                    city.bid_for[report.epoch, report.slot, user.names[0]].add(user.slot)
                if stream is not None:
                    city.carry(stream.server, stream, report)
            if session.leaving and stream is None:
                session.moved(city.rng.randbytes(12), city.now)
            elif session.leaving and not stream.closing:
                stream.closing = True
                city.carry(stream.server, stream, END)
                self.later(FAREWELL_S, self.give_up, stream)
            self.group.noticed(session)
        for site, report in self.group.take_outgoing():
            city.carry(city.servers[site], self.streams[site], report)


class City:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.now, self._events, self._order = 0.0, [], itertools.count()
        self.virtual, self.seen = rng.random() < 0.25, Counter()
        self.fault_rate = rng.choice([0, 0.01, 0.05])
        self.scenario = Scenario(
            **TOWN,
            users=USERS,
            servers=1,
            seed=seed,
            policy=rng.choice(["whittle", "stlw", "edf"]),
            handover=rng.choice(["nearest", "hysteresis", "priced"]),
            slots=VIRTUAL_SLOTS if self.virtual else None,
        )
        self.world, self.stations = load_world(self.scenario), []
        self.unused_grants, self.granted_at, self.last_used = {}, {}, {}
        self.bid_for = defaultdict(set)
        """The user's own slots, by the station's slot that it bid in."""
        self.servers = [Server(self, site) for site in range(SITES)]
        self.agents = [Agent(self, [0]), Agent(self, range(1, USERS))]
        self.users = [one.user for agent in self.agents for one in agent.group.sessions]

    def at(self, time_s, action, *arguments):
        heapq.heappush(self._events, (time_s, next(self._order), action, arguments))

    def streams(self):
        return [stream for agent in self.agents for stream in agent.streams.values()]

    def counted(self):
        return sum(sum(station.roster.totals()[:2]) for station in self.stations)

    def ended(self):
        return sum(user.ended for user in self.users)

    def carry(self, node, stream, message):
        delay_s = self.rng.uniform(0.01, 0.15)
        if self.now < STORM_S and self.rng.random() < self.fault_rate:
            self.seen["stall"] += 1
            delay_s = self.rng.uniform(0, 4)
        if not stream.broken:
            at = stream.busy_until[node] = max(self.now + delay_s, stream.busy_until[node] + 1e-6)
            node.later(at - self.now, node.receive, stream, message)

    def cut(self, stream):
        if not stream.broken:
            stream.broken = True
            self.seen["broken"] += 1
            stream.agent.later(self.rng.uniform(0, 2), stream.agent.lose, stream)
            if stream.station is not None:
                stream.server.later(self.rng.uniform(0, 4), stream.station.leave, stream)

    def strike(self):
        rng, server = self.rng, self.rng.choice(self.servers)
        fault = rng.choice(["crash", "server freeze", "agent freeze", "cut"])
        self.seen[fault] += 1
        if fault == "crash":
            server.later(0, server.crash)
        elif fault == "cut":
            self.cut(rng.choice(self.streams()))
        else:
            node = server if fault == "server freeze" else rng.choice(self.agents)
            node.frozen_until = self.now + rng.uniform(0, 5)

    def run_until(self, end_s):
        while self._events and self._events[0][0] <= end_s:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = end_s

    def run(self):
        for server in self.servers:
            server.later(self.rng.uniform(0, 1), server.start)
        for agent in self.agents:
            agent.later(1, agent.start)
        if self.virtual:
            return self._run_in_lockstep()
        for _ in range(self.rng.randint(0, 5)):
            self.at(self.rng.uniform(2, STORM_S - 5), self.strike)
        self.run_until(STORM_S + CALM_S)
        ended, slots = self.ended(), [user.slot for user in self.users]
        visitors = set()
        for _ in range(16):
            self.run_until(self.now + 0.25)
            visitors.update(*(server.station.roster.holders for server in self.servers))
        promise(len(visitors) == USERS, "somebody never came back")
        promise(
            all(agent.site_prices.up.all() for agent in self.agents), "a station stayed shunned"
        )
        promise(all(map(int.__lt__, slots, (u.slot for u in self.users))), "a user's time stopped")
        if not self.seen["broken"]:
            self.seen["runs with every task counted"] += 1
            promise(self.counted() >= ended, "a task was never counted")
        return self.seen

    def _run_in_lockstep(self):
        self.run_until(100)
        expected = simulate(self.scenario)
        grants = zip(
            *(expected.grants[key].tolist() for key in ("user", "slot", "site")), strict=True
        )
        given = {(*who, f"site-{site}") for who, site in self.granted_at.items()}
        promise(given == set(grants), "the grants are not those of simulate")
        promise(self.counted() == expected.summary["tasks"], "a task was never counted")
        self.seen["runs equal to simulate"] += 1
        return self.seen


if __name__ == "__main__":
    total = Counter()
    for seed in range(int(sys.argv[1])):
        try:
            total += City(seed).run()
        except BrokenPromise as error:
            sys.exit(f"seed {seed}: {error}")
    print(f"{sys.argv[1]} seeds kept every promise:", dict(sorted(total.items())))
