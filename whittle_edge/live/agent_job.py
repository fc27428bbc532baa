"""The job of a child process that runs agents."""

import logging
import time
from dataclasses import dataclass, field

from user_agent.fleet.fleet import Fleet
from user_agent.fleet.outcome import FleetOutcome
from whittle_common.model.world import World
from whittle_common.program.process import run_loop
from whittle_common.program.tls import TlsFiles
from whittle_edge.live.children import Tell

_PROGRESS_S = 0.5


@dataclass(frozen=True)
class AgentOrders:
    server: str
    per_stream: int
    patience_s: float
    record: bool = False
    tls: TlsFiles = field(default_factory=TlsFiles)
    leave_after: int | None = None
    """Slots to time on a server that will not stop by itself."""


@dataclass(frozen=True)
class AgentReport:
    outcome: FleetOutcome
    slot_ends: list[float]
    """When each slot ended, from the first at which every stream had joined."""
    late_user_slots: int


def run_agents(tell: Tell, world: World, orders: AgentOrders) -> AgentReport:
    """Tells "alive" now and then, with the slots that it has timed."""
    logging.disable(logging.WARNING)
    return run_loop(_run(tell, world, orders))


async def _run(tell: Tell, world: World, orders: AgentOrders) -> AgentReport:
    from user_agent.connection.client import connect
    from user_agent.connection.dialing import Dialer

    fleet = Fleet(world, orders.record)
    client = connect(fleet, Dialer(orders.server, orders.tls), orders.per_stream)
    session = client.session
    slot_ends: list[float] = []
    seen = joined = late_before = 0
    told_at = 0.0

    def on_change() -> None:
        nonlocal seen, joined, late_before, told_at
        if fleet.slot == seen and len(session.joined) <= joined:
            return
        now = time.monotonic()
        if not slot_ends:
            late_before = session.late_user_slots
        if fleet.slot != seen and joined == session.streams:
            slot_ends.append(now)
        seen, joined = fleet.slot, max(joined, len(session.joined))
        if now - told_at > _PROGRESS_S:
            told_at = now
            tell("alive", len(slot_ends))
        if orders.leave_after is not None and len(slot_ends) > orders.leave_after:
            client.stop()

    client.patience_s, client.on_change = orders.patience_s, on_change
    await client.run()
    return AgentReport(fleet.outcome(), slot_ends, session.late_user_slots - late_before)
