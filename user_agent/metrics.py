"""`user-agent --metrics`: a process's own view, which lasts through any station's absence."""

import math
import time
from collections.abc import Collection, Iterator, Sequence

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from user_agent.connection.client import Client
from user_agent.connection.dialing import Dialer
from user_agent.fleet.fleet import Fleet
from whittle_common.program.exposition import certificate_expiry, counter, gauge
from whittle_common.protocol.messages import Counters
from whittle_common.protocol.summary import saving_rmse_mj


class AgentMetrics(Collector):
    """Totals are over all of the process's users. No label holds a user's name."""

    def __init__(
        self, fleets: Sequence[Fleet], clients: Collection[Client], dialer: Dialer
    ) -> None:
        """Users that roam are a fleet each, and their `clients` come and go."""
        self._fleets, self._clients, self._dialer = fleets, clients, dialer
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._links()
        fleets = self._fleets
        parts = (fleet.counters([0, len(fleet.names)])[0] for fleet in fleets)
        totals = Counters(*map(math.fsum, zip(*parts, strict=True)))
        yield gauge("agent_users", "Users hosted.", sum(len(fleet.names) for fleet in fleets))
        slots = max(fleet.slot for fleet in fleets)
        yield counter("agent_slots", "Slots worked, with a station or without.", slots)
        grants = sum(fleet.grants_used for fleet in fleets)
        yield counter("agent_grants", "Grants that came in time to be used.", grants)
        outcomes = {("completed",): totals.completed, ("missed",): totals.missed}
        yield counter("agent_tasks", "Tasks ended.", outcomes, ["outcome"])
        yield gauge("agent_reward", "Savings in mJ less penalties, in total.", totals.reward)
        saved_j, error_j = totals.energy_saved_mj / 1000, saving_rmse_mj(totals) / 1000
        yield gauge("agent_energy_saved_joules", "Energy saved, in total.", saved_j)
        yield gauge("agent_saving_rmse_joules", "The learner's RMS error.", error_j)

    def _links(self) -> Iterator[Metric]:
        clients = list(self._clients)
        sessions = [client.session for client in clients]
        streams = sum(session.streams for session in sessions)
        yield gauge("agent_streams", "Streams that carry the users.", streams)
        joined = sum(len(session.joined) for session in sessions)
        yield gauge("agent_streams_connected", "Streams that are in a cell.", joined)
        joins = sum(client.joins for client in clients)
        yield counter("agent_joins", "Times that all streams, or one that roams, got in.", joins)
        late = sum(session.late_user_slots for session in sessions)
        yield counter("agent_late_reports", "Users that missed a slot's close.", late)
        attended = {client.address for client in clients if client.session.joined}
        stations = {(str(address),): address in attended for address in self._dialer.addresses}
        yield gauge("agent_attending", "1 for a station that it is at.", stations, ["station"])
        yield certificate_expiry(self._dialer.certificates, time.time())
