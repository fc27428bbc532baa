"""The fault simulator with a second station, and with an operator who keeps changing the first.

python -m tests.faults.two_stations 1000
"""

from bs_server.cell.settings import ServerSettings
from tests.faults.fault_simulator import STORM_S, Device, Server, Simulation, main, promise
from user_agent.connection.failover import Failover
from whittle_common.protocol.messages import Welcome


class RoutedDevice(Device):
    """Moves between stations as `Client` does, on the real `Failover`."""

    failover = None

    @property
    def server(self):
        return self.simulation.servers[self.failover.current]

    def start(self):
        if self.failover is None:
            self.later(0.5, self.look_out)
        self.failover = Failover(2)
        super().start()

    def dial(self, stream):
        if self.server.station is not None or self.connections:
            super().dial(stream)
        elif stream == 0:
            self.turn()

    def receive(self, connection, message):
        super().receive(connection, message)
        if isinstance(message, Welcome) and len(self.session.joined) == self.session.streams:
            self.failover.joined()

    def notice_loss(self, connection):
        was_ours = self.connections.get(connection.stream) is connection
        super().notice_loss(connection)
        if was_ours and not self.session.joined:
            self.turn()

    def look_out(self):
        first, now, before = self.simulation.server, self.simulation.now, self.failover.current
        self.failover.observe(0, first.station is not None and now >= first.frozen_until, now)
        self.failover.advance(now)
        if self.failover.current != before:
            self.simulation.seen["returns"] += 1
            self.move()
        self.later(0.5, self.look_out)

    def turn(self):
        self.simulation.seen["failovers"] += 1
        self.failover.failed(self.simulation.now)
        self.move()

    def move(self):
        simulation = self.simulation
        for connection in self.connections.values():
            simulation.cut(connection)
        self.connections = {}
        self.session.moved(simulation.rng.randbytes(12), simulation.now)
        self.session.take_outgoing()
        for stream in range(self.session.streams):
            self.later(0.3, self.dial, stream)


class TwoStations(Simulation):
    device_kind, calm_s = RoutedDevice, 60

    def __init__(self, seed):
        super().__init__(seed)
        self.virtual, self.settings = False, ServerSettings(pace=1.0)
        self.servers = [self.server, Server(self)]
        self.servers[1].later(0, self.servers[1].start)

    def outage_s(self):
        return self.rng.uniform(0, 10)

    def strike(self):
        fault = self.rng.choice(["usual", "usual", "second crashes", "change"])
        if fault == "usual":
            super().strike()
        elif fault == "second crashes":
            self.seen["server crash"] += 1
            self.servers[1].later(0, self.servers[1].crash)
        else:
            self.server.later(0, self.change)

    def change(self):
        if (station := self.server.station) is not None:
            rng = self.rng
            policy = rng.choice(["whittle", "stlw", "edf", "finish"])
            scenario = self.scenario.replace(servers=rng.randint(1, 4), policy=policy)
            station.change(scenario, ServerSettings(pace=rng.choice([0.6, 1, 2.5])), self.now)
            self.seen["changes"] += 1

    def run(self):
        self.seen["server crash"] += 1
        self.at(STORM_S / 3, self.server.later, 0, self.server.crash)
        seen = super().run()
        promise(not self.servers[1].station.roster.holders, "somebody stayed at the second station")
        return seen


if __name__ == "__main__":
    main(TwoStations)
