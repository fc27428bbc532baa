"""Starts the servers and agents of a world as processes, and waits for their reports."""

from dataclasses import dataclass, field, replace

import numpy as np

from bs_server.cell.settings import ServerSettings
from user_agent.fleet.fleet import Fleet
from whittle_common.base import limits
from whittle_common.base.arrays import Ints
from whittle_common.base.errors import InputError
from whittle_common.model.world import Site, World
from whittle_common.policies.calling import check_policy
from whittle_common.program.process import allow_connections
from whittle_edge.live.agent_job import AgentOrders, AgentReport, run_agents
from whittle_edge.live.children import Children
from whittle_edge.live.server_job import ServerReport, serve
from whittle_edge.simulation.simulator import Progress

MOST_SITES = 16
MOST_PROCESSES = 1000
MARGIN_S = 30


@dataclass
class Reports:
    servers: list[ServerReport] = field(default_factory=list)
    agents: list[tuple[Ints, AgentReport]] = field(default_factory=list)


def run_cells(
    world: World,
    orders: AgentOrders,
    processes: int,
    server: ServerSettings | None,
    progress: Progress | None,
) -> Reports:
    """Each site gets a server with these settings; with None, agents go where `orders` say."""
    sites = [site for site in world.sites if len(site.rows)]
    check_layout(world, sites, orders.per_stream, processes)
    reports = Reports()
    serving: dict[int, Site] = {}
    rows_of: dict[int, Ints] = {}
    slots_done: dict[int, int] = {}

    with Children() as children:

        def start_agents(site: Site, address: str) -> None:
            share = min(-(-processes * len(site.rows) // len(world.devices)), len(site.rows))
            for rows in np.array_split(site.rows, share):
                part = world.part(rows)
                job = (run_agents, part, replace(orders, server=address))
                rows_of[children.start("user-agent", agent_label(part), *job)] = rows

        for site in sites:
            if server is None:
                start_agents(site, orders.server)
                continue
            scenario = world.scenario.replace(servers=site.servers, slots=world.slots)
            job = (serve, scenario, server.replace(expect=len(site.rows)))
            serving[children.start("bs-server", f"the server of {site.name!r}", *job)] = site

        while serving or rows_of:
            # The children watch each other more closely; this is for when all of them freeze.
            event = children.next_event(orders.patience_s + MARGIN_S, "the server and its agents")
            if event.kind == "listening":
                start_agents(serving[event.child], event.value)
            elif event.kind == "done" and event.child in serving:
                del serving[event.child]
                reports.servers.append(event.value)
            elif event.kind == "done":
                reports.agents.append((rows_of.pop(event.child), event.value))
            elif progress is not None and (server is None or event.kind == "slot"):
                slots_done[event.child if server else 0] = event.value
                progress(sum(slots_done.values()), len(sites) * world.slots)
    return reports


def agent_label(world: World) -> str:
    names = world.devices.names
    return f"the agent of {names[0]!r}" + (" and others" if len(names) > 1 else "")


def check_layout(world: World, sites: list[Site], per_stream: int, processes: int) -> None:
    """Refuse here, once, what every child would otherwise find out by itself."""
    scenario, users = world.scenario, len(world.devices)
    if not 1 <= processes <= min(users, MOST_PROCESSES):
        most = min(users, MOST_PROCESSES)
        raise InputError(f"processes must be from 1 to {most:,} here, not {processes}")
    if not 1 <= per_stream <= limits.USERS_PER_STREAM:
        most = limits.USERS_PER_STREAM
        raise InputError(f"per_stream must be from 1 to {most:,}, not {per_stream}")
    if len(sites) > MOST_SITES:
        raise InputError(
            f"a live run starts a server per site, at most {MOST_SITES}, but {len(sites)} sites "
            "can have users; use simulate, which gives the same results"
        )
    largest = max(len(site.rows) for site in sites)
    if largest > limits.USERS_PER_CELL:
        raise InputError(f"a live cell takes {limits.USERS_PER_CELL:,} users; use simulate")
    check_policy(scenario)
    Fleet(world.part(np.arange(1)))
    allow_connections(max(-(-largest // per_stream), 2 * processes))
