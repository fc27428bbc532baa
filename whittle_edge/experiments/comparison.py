"""`compare`: policies and learners on the same workloads, over many seeds."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from user_agent.fleet import Fleet
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.policies.registry import POLICIES
from whittle_edge.experiments.cases import BOUNDS, CaseMaker
from whittle_edge.experiments.effort import Effort
from whittle_edge.experiments.runner import run_cases
from whittle_edge.experiments.store import open_store
from whittle_edge.experiments.sweeps import Sweep, checked_sweep, checked_values, points
from whittle_edge.experiments.tables import OUTPUTS, Comparison, Entry, tabulate
from whittle_edge.simulator import Progress

_MOST_RUNS = 1_000_000


def compare(
    scenario: Scenario | None = None,
    *,
    policies: str | Sequence[str] | None = None,
    learners: str | Sequence[str] | None = None,
    seeds: int = Effort.seeds,
    sweep: Sweep | None = None,
    bounds: bool = False,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    jobs: int | None = None,
    dask: str | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Comparison:
    """Run every policy with every learner at every point of the sweep, on the same seeds.

    Further keywords change the scenario's settings. If nothing names a policy or learners, all
    built-in policies are compared. With `out`, tables and plots are written there, and a call
    that was interrupted goes on from the cases that it finished.
    """
    effort = Effort(seeds=seeds, jobs=jobs, dask=dask)
    base = (scenario or Scenario()).replace(**settings)
    axes = checked_sweep(sweep or {})
    policies = _listed("policy", policies, axes)
    learners = _listed("learner", learners, axes)
    if not (policies or learners or "policy" in settings or base.policy != Scenario.policy):
        policies = list(POLICIES.built_in)
    contenders = {"policy": policies or [base.policy], "learner": learners or [base.learner]}
    runs = math.prod(map(len, (*axes.values(), *contenders.values()))) * effort.seeds
    if runs > _MOST_RUNS:
        raise InputError(f"that is {runs:,} runs, past the limit of {_MOST_RUNS:,}")

    maker = CaseMaker()
    entries = [
        entry
        for point in points(axes)
        for entry in _plan(maker, base, point, points(contenders), bounds, effort.seeds)
    ]
    cases = [case for entry in entries for case in entry.cases]
    with open_store(out, {case.identity for case in cases}, OUTPUTS, force) as store:
        reused = run_cases(cases, maker.inputs, store, effort, progress)
        comparison = tabulate(entries, store.outcomes, reused)
        if out is not None:
            from whittle_edge.experiments.comparison_folder import write_comparison

            write_comparison(comparison, base, out)
    return comparison


def _listed(name: str, given: str | Sequence[str] | None, axes: dict[str, list[Any]]) -> list[str]:
    """The policies or the learners, which a sweep may name as well."""
    if given is None:
        return axes.pop(name, [])
    if name in axes:
        raise InputError(f"{name} is both listed and swept; use one of the two")
    return checked_values(name, given)


def _plan(
    maker: CaseMaker,
    base: Scenario,
    point: dict[str, Any],
    contenders: list[dict[str, Any]],
    bounds: bool,
    seeds: int,
) -> list[Entry]:
    """The entries at one point of the sweep. Whatever would stop one from starting raises now."""
    scenario, entries = base.replace(**point), []
    one_user = maker.world(scenario).part(np.zeros(1, np.int64))
    for contender in contenders:
        if contender["policy"] in BOUNDS:
            raise InputError(f"{contender['policy']} is a bound, not a policy; use --bounds")
        own = scenario.replace(**contender)
        entries.append(Entry(point, **contender, cases=maker.seeds("run", own, seeds)))
        Fleet(replace(one_user, devices=replace(one_user.devices, scenario=own)))
    for kind in BOUNDS if bounds else ():
        entries.append(Entry(point, kind, Scenario.learner, maker.seeds(kind, scenario, seeds)))
    return entries
