"""The user's own policies in the paper's figures. They take part in no verdict."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from whittle_common.model.scenario import Scenario
from whittle_common.plugins.loading import public_name
from whittle_common.policies.calling import caller_of
from whittle_edge.experiments import candidates
from whittle_edge.experiments.metrics import METRICS
from whittle_edge.experiments.paper.evidence import Evidence
from whittle_edge.experiments.paper.figures import Experiment
from whittle_edge.experiments.paper.measurements import Measurements
from whittle_edge.experiments.paper.verdicts import Check
from whittle_edge.experiments.sweeps import checked_values

UserLines = Mapping[str, Mapping[str, Any]]
"""The settings of each line, by its name."""

_RIVAL = "whittle"


def user_lines(policies: Any, scenario: Scenario) -> UserLines:
    """Each gets those of the scenario's parameters that it takes."""
    specs = [] if policies is None else checked_values("policy", policies)
    candidates.refuse_bounds(specs, "use compare --bounds")
    candidates.refuse_unused(scenario.params, candidates.parameter_names(specs))
    short = public_name if len(set(map(public_name, specs))) == len(specs) else str
    lines = {}
    for spec in specs:
        params = tuple(candidates.own_params(spec, scenario.params).items())
        caller_of(scenario.replace(policy=spec, params=params))
        lines[short(spec)] = {"policy": spec, "params": params}
    return lines


def with_user_lines(experiment: Experiment, users_own: UserLines) -> Experiment:
    """They join the figures that have a line for each policy."""
    if _RIVAL not in experiment.lines:
        return experiment
    added = {name: own for name, own in users_own.items() if name not in experiment.lines}
    return replace(experiment, lines={**experiment.lines, **added})


def standings(
    experiment: Experiment, users_own: UserLines, data: Measurements
) -> dict[str, list[Check]]:
    """The paired difference from Whittle of each of the user's lines, at every point."""
    evidence, found = Evidence(data, experiment), dict[str, list[Check]]()
    for panel, line, settings in experiment.points():
        if line in users_own and line != _RIVAL:
            at = {name: settings[name] for name in ("share", "factor") if name in settings}
            check = evidence.above(panel.metric, line, _RIVAL, **at)
            quantity = f"{METRICS[panel.metric].name}, {evidence.place(**at)}"
            found.setdefault(line, []).append(replace(check, quantity=quantity))
    return found
