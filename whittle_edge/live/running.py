"""A scenario on a real server and real agents."""

from typing import Unpack

import numpy as np

from bs_server.cell.settings import ServerSettings
from whittle_common.base.errors import RunError
from whittle_common.model.keywords import ScenarioKeywords
from whittle_common.model.scenario import Scenario
from whittle_common.program.independence import warn_of_dependence
from whittle_common.readers.loading import load_world, warn_if_no_grant
from whittle_edge.live.agent_job import AgentOrders
from whittle_edge.live.cells import run_cells
from whittle_edge.live.city import run_city
from whittle_edge.results.result import Result
from whittle_edge.simulation.plugins import REGISTRIES
from whittle_edge.simulation.simulator import Progress
from whittle_edge.simulation.trials import warn_of_own_parts
from whittle_edge.tracking.reads import track_plugins


@Scenario.as_keywords
def run(
    scenario: Scenario | None = None,
    *,
    processes: int = 1,
    per_stream: int = 1,
    timeout: float = 30.0,
    record: bool = True,
    progress: Progress | None = None,
    **settings: Unpack[ScenarioKeywords],
) -> Result:
    """Like `simulate`, and with the same result, but over loopback gRPC on the virtual clock.

    The server is one process, and the agents are spread over `processes` more. Each stream of
    `per_stream` users has its own connection. An agent silent for `timeout` seconds ends the run.
    It may be called while an event loop is running, as in a notebook.
    """
    track_plugins()
    server = ServerSettings(listen="127.0.0.1:0", timeout=timeout)
    world = load_world(_sendable((scenario or Scenario()).replace(**settings)), named=settings)
    warn_of_dependence(world.scenario)
    warn_of_own_parts(world.scenario)
    orders = AgentOrders("", per_stream, server.timeout, record)
    if world.roaming is not None:
        servers, outcomes = run_city(world, orders, processes, server, progress)
    else:
        reports = run_cells(world, orders, processes, server, progress)
        servers, outcomes = reports.servers, [(rows, own.outcome) for rows, own in reports.agents]
    result = Result(world, outcomes, [np.array(report.prices) for report in servers])
    given, used = sum(report.tally.grants for report in servers), result.summary["grants"]
    if given != used:
        raise RunError(f"a connection broke: {given:,} grants were given, but {used:,} arrived")
    warn_if_no_grant(world, result.summary)
    return result


def _sendable(scenario: Scenario) -> Scenario:
    """Plug-ins that exist only in this process go to its children through their pipes."""
    specs = {name: spec for name in REGISTRIES if (spec := getattr(scenario, name))}
    return scenario.replace(**{name: REGISTRIES[name].sendable(specs[name]) for name in specs})
