"""Index scheduling of deadline tasks on shared edge servers, simulated and live.

Names load on first use, so that the command line and agents start quickly.
"""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from user_agent.application.agent import Agent
    from user_agent.application.costs import EnergyModel
    from user_agent.application.figures import AgentStats
    from user_agent.application.job import StagedJob
    from user_agent.application.outcomes import Outcome, Timings
    from user_agent.fleet.arrivals import ArrivalView
    from user_agent.learning import Learner, LearnerContext, learner
    from user_agent.roaming.rules import HandoverView
    from whittle_common.base.errors import HandlerError, InputError, RunError, WhittleEdgeError
    from whittle_common.model.scenario import Scenario
    from whittle_common.model.tasks import TaskView
    from whittle_common.policies.registry import NO_BID, Bids, policy
    from whittle_common.readers.scenario_file import load_scenario
    from whittle_common.work.handlers import handler
    from whittle_common.work.identity import worker_index
    from whittle_edge.experiments.comparison import compare
    from whittle_edge.live.running import run
    from whittle_edge.results.result import Result
    from whittle_edge.simulation.simulator import simulate
    from whittle_edge.training.acting import as_policy

__version__ = "0.3.0"

_HOMES = {
    "whittle_common.readers.scenario_file": ("load_scenario",),
    "whittle_common.base.errors": ("HandlerError", "InputError", "RunError", "WhittleEdgeError"),
    "whittle_common.work.handlers": ("handler",),
    "whittle_common.work.identity": ("worker_index",),
    "whittle_common.policies.registry": ("NO_BID", "Bids", "policy"),
    "whittle_common.model.scenario": ("Scenario",),
    "whittle_common.model.tasks": ("TaskView",),
    "user_agent.application.agent": ("Agent",),
    "user_agent.application.figures": ("AgentStats",),
    "user_agent.application.job": ("StagedJob",),
    "user_agent.application.outcomes": ("Outcome", "Timings"),
    "user_agent.application.costs": ("EnergyModel",),
    "user_agent.fleet.arrivals": ("ArrivalView",),
    "user_agent.roaming.rules": ("HandoverView",),
    "user_agent.learning": ("Learner", "LearnerContext", "learner"),
    "whittle_edge.live.running": ("run",),
    "whittle_edge.experiments.comparison": ("compare",),
    "whittle_edge.results.result": ("Result",),
    "whittle_edge.simulation.simulator": ("simulate",),
    "whittle_edge.training.acting": ("as_policy",),
}

__all__ = [
    "NO_BID",
    "Agent",
    "AgentStats",
    "ArrivalView",
    "Bids",
    "EnergyModel",
    "HandlerError",
    "HandoverView",
    "InputError",
    "Learner",
    "LearnerContext",
    "Outcome",
    "Result",
    "RunError",
    "Scenario",
    "StagedJob",
    "TaskView",
    "Timings",
    "WhittleEdgeError",
    "as_policy",
    "compare",
    "handler",
    "learner",
    "load_scenario",
    "policy",
    "run",
    "simulate",
    "worker_index",
]

# Only a device's install has this module, which explains what it lacks.
with suppress(ModuleNotFoundError):
    import_module("whittle_edge._agent_only")


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module 'whittle_edge' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
