"""A live run of users that roam: a station for every site, and agents that know them all."""

import logging

import numpy as np

from bs_server.cell.settings import ServerSettings
from user_agent.fleet.outcome import FleetOutcome
from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.arrays import Ints
from whittle_common.model.world import World
from whittle_common.program.process import run_loop
from whittle_edge.live.agent_job import AgentOrders
from whittle_edge.live.cells import MARGIN_S, agent_label, check_layout
from whittle_edge.live.children import Children, Tell
from whittle_edge.live.server_job import ServerReport, serve
from whittle_edge.simulation.simulator import Progress


def run_city(
    world: World,
    orders: AgentOrders,
    processes: int,
    server: ServerSettings,
    progress: Progress | None,
) -> tuple[list[ServerReport], list[tuple[Ints, FleetOutcome]]]:
    """Every user has a stream of its own, whatever `orders` say."""
    check_layout(world, list(world.sites), orders.per_stream, processes)
    addresses: dict[int, str] = {}
    rows_of: dict[int, Ints] = {}
    servers: list[ServerReport] = []
    outcomes: list[tuple[Ints, FleetOutcome]] = []
    with Children() as children:
        stations = []
        for site in world.sites:
            scenario = world.scenario.replace(servers=site.servers, slots=world.slots)
            # Each process listens to every station, with a stream that counts as a user.
            job = (serve, scenario, server.replace(expect=len(site.rows) + processes))
            stations.append(children.start("bs-server", f"the server of {site.name!r}", *job))

        def start_agents() -> None:
            known = (SitePrices.of(world), [addresses[station] for station in stations])
            for rows in np.array_split(np.arange(len(world.devices)), processes):
                part = world.part(rows)
                job = (_run_roaming_agents, part, *known, orders)
                rows_of[children.start("user-agent", agent_label(part), *job)] = rows

        while len(servers) < len(stations) or rows_of:
            event = children.next_event(orders.patience_s + MARGIN_S, "the servers and the agents")
            if event.kind == "listening":
                addresses[event.child] = event.value
                if len(addresses) == len(stations):
                    start_agents()
            elif event.kind == "done" and event.child in rows_of:
                outcomes += zip(rows_of.pop(event.child)[:, None], event.value, strict=True)
            elif event.kind == "done":
                servers.append(event.value)
            elif progress is not None and event.child == stations[0]:
                progress(event.value, world.slots)
    return servers, outcomes


def _run_roaming_agents(
    tell: Tell, world: World, prices: SitePrices, addresses: list[str], orders: AgentOrders
) -> list[FleetOutcome]:
    async def run() -> list[FleetOutcome]:
        from user_agent.roaming.client import RoamingClient

        client = RoamingClient(world, prices, addresses, orders.tls, recording=orders.record)
        client.patience_s = orders.patience_s
        await client.run()
        return [user.outcome() for user in client.users]

    logging.disable(logging.WARNING)
    return run_loop(run())
