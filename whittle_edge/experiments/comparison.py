"""`compare`: policies and learners on the same workloads, over many seeds."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from user_agent.fleet.fleet import Fleet
from whittle_common.base.errors import InputError, suggestion
from whittle_common.base.settings import warn_of_ignored
from whittle_common.model.keywords import ScenarioKeywords
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import World
from whittle_common.policies.calling import caller_of
from whittle_common.readers.loading import warn_if_no_grant
from whittle_edge.experiments.candidates import (
    USUAL_POLICIES,
    cloud_notes,
    own_params,
    parameter_names,
    refuse_bounds,
    refuse_unused,
    warn_of_plugins,
    with_baseline,
)
from whittle_edge.experiments.cases import BOUNDS, CaseMaker
from whittle_edge.experiments.metrics import checked_metrics
from whittle_edge.experiments.runner import run_cases
from whittle_edge.experiments.settings import ExperimentSettings
from whittle_edge.experiments.store import open_store
from whittle_edge.experiments.sweeps import (
    Sweep,
    at_point,
    checked_sweep,
    checked_values,
    points,
    setting_named,
)
from whittle_edge.experiments.tables import (
    COLUMNS,
    METRICS,
    OUTPUTS,
    OWN_PLOT,
    SHARES,
    Comparison,
    Entry,
    tabulate,
)
from whittle_edge.experiments.wording import names_of, title_of
from whittle_edge.simulation.simulator import Progress
from whittle_edge.tracking.reads import track_plugins

Plugin = str | Callable[..., Any]
Plugins = Plugin | Sequence[Plugin] | Mapping[str, Callable[..., Any]]
"""Names, functions or classes. A dict gives functions their names."""

_MOST_RUNS = 1_000_000


@Scenario.as_keywords
def compare(
    scenario: Scenario | None = None,
    *,
    policies: Plugins | None = None,
    learners: Plugins | None = None,
    baseline: Plugin | None = None,
    seeds: int = ExperimentSettings.seeds,
    sweep: Sweep | None = None,
    bounds: bool = False,
    metrics: Plugins | None = None,
    labels: Mapping[str, str] | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    jobs: int | None = None,
    dask: str | None = None,
    progress: Progress | None = None,
    **settings: Unpack[ScenarioKeywords],
) -> Comparison:
    """Run every policy with every learner at every point of the sweep, on the same seeds.

    Further keywords change the scenario's settings. If nothing names a policy or learners, eight
    built-in policies are compared. With `out`, tables and plots are written there, and a call
    that was interrupted goes on from the cases that it finished; `force` runs all again.
    Differences are from `baseline`, by default the first policy.

    Each of `metrics` is a function from a run's `Result` to a number. `labels` gives policies,
    learners, swept settings and metrics other names in tables and plots.
    """
    track_plugins()
    execution = ExperimentSettings(seeds=seeds, jobs=jobs, dask=dask)
    base = (scenario or Scenario()).replace(**settings)
    sweep = dict(sweep or {})
    listed = {"policy": _listed("policy", policies, sweep)}
    listed["learner"] = _listed("learner", learners, sweep)
    if not (any(listed.values()) or "policy" in settings or base.policy != Scenario.policy):
        listed["policy"] = list(USUAL_POLICIES)
    candidates, rival = with_baseline(
        {name: listed[name] or checked_values(name, [getattr(base, name)]) for name in listed},
        baseline,
    )
    refuse_bounds(candidates["policy"], "use --bounds")
    parameters = parameter_names(candidates["policy"])
    axes = checked_sweep(sweep, parameters)
    runs = math.prod(map(len, (*axes.values(), *candidates.values()))) * execution.seeds
    if runs > _MOST_RUNS:
        raise InputError(f"that is {runs:,} runs, past the limit of {_MOST_RUNS:,}")

    own = checked_metrics(
        metrics, (*COLUMNS, *parameters, "latencies", "read", "declined", "loose")
    )
    labelled = (*candidates["policy"], *candidates["learner"], *BOUNDS, *axes, *dict(own))
    labels = _checked_labels(labels or {}, labelled)

    maker = CaseMaker(own)
    entries = []
    for point in points(axes):
        refuse_unused((there := at_point(base, point)).params, parameters)
        entries += _plan(maker, there, point, points(candidates), bounds, execution.seeds)
    cases = [case for entry in entries for case in entry.cases]
    played = [entry.cases[0] for entry in entries if entry.policy not in BOUNDS]
    setups = [(case.scenario, maker.inputs[case.inputs_digest]) for case in played]
    warn_of_ignored(setups, [*settings, *axes])
    warn_of_plugins(case.scenario for case in played)
    own_plots = [] if out is None else Path(out).glob(f"{OWN_PLOT}*.p[dn][fg]")
    outputs = (*OUTPUTS, *(plot.name for plot in own_plots))
    with open_store(out, {case.identity for case in cases}, outputs, force) as store:
        reused = run_cases(cases, maker.inputs, store, execution, progress, again=force)
        comparison = tabulate(entries, store.outcomes, reused, rival)
        comparison.labels = labels
        if not any(run["grants"] for run in comparison.runs):
            warn_if_no_grant(World.build(*setups[0]), comparison.runs[0])
        comparison.notes += cloud_notes(case.scenario for case in played)
        if out is not None:
            from whittle_edge.experiments.comparison_folder import write_comparison

            write_comparison(comparison, base, out)
    return comparison


def _listed(name: str, given: Plugins | None, sweep: dict[str, Any]) -> list[str]:
    """The policies or the learners, which are taken out of the sweep if that names them."""
    swept = [sweep.pop(key) for key in list(sweep) if setting_named(key) == name]
    if len(swept) + (given is not None) > 1:
        raise InputError(f"{name} is both listed and swept; use one of the two")
    given = swept[0] if swept else given
    return [] if given is None else checked_values(name, given)


def _checked_labels(labels: Mapping[str, str], labelled: Sequence[str]) -> dict[str, str]:
    known = [name for each in labelled for name in names_of(each)]
    known += [*METRICS, *SHARES, "policy", "learner"]
    for name in labels:
        if name not in known:
            choices = suggestion(str(name), dict.fromkeys(known))
            raise InputError(f"there is no {name!r} to label; {choices}")
    texts = {name: str(text) for name, text in labels.items()}
    lines = [title_of(each, texts, each) for each in dict.fromkeys(labelled)]
    for text in texts.values():
        if lines.count(text) > 1:
            raise InputError(f"two things would be labelled {text!r}")
    return texts


def _plan(
    maker: CaseMaker,
    scenario: Scenario,
    point: dict[str, Any],
    candidates: list[dict[str, Any]],
    bounds: bool,
    seeds: int,
) -> list[Entry]:
    """The entries at one point of the sweep. Whatever would stop one from starting raises now."""
    entries = []
    one_user = maker.world(scenario).part(np.zeros(1, np.int64))
    for candidate in candidates:
        own = scenario.replace(**candidate, params=own_params(candidate["policy"], scenario.params))
        cases = maker.seeds("run", own, seeds)
        entries.append(Entry(point, str(own.policy), str(own.learner), cases))
        caller_of(own)
        Fleet(replace(one_user, devices=replace(one_user.devices, scenario=own)))
    for kind in BOUNDS if bounds else ():
        entries.append(Entry(point, kind, Scenario.learner, maker.seeds(kind, scenario, seeds)))
    return entries
