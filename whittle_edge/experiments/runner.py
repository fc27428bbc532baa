"""Decides where each unfinished case runs, and stores the cases as they finish."""

import contextlib
import warnings
from collections.abc import Generator, Iterable, Mapping, Sequence

from whittle_common.base.errors import WhittleEdgeWarning
from whittle_common.model.world import Inputs
from whittle_edge.experiments.cases import Case, Outcome
from whittle_edge.experiments.cluster import run_on_cluster
from whittle_edge.experiments.groups import in_groups, run_group
from whittle_edge.experiments.pool import run_on_pool, usable_cores
from whittle_edge.experiments.provenance import changed_meanwhile
from whittle_edge.experiments.settings import ExperimentSettings
from whittle_edge.experiments.store import Store
from whittle_edge.simulation.simulator import Progress


def run_cases(
    cases: Iterable[Case],
    inputs: Mapping[str, Inputs],
    store: Store,
    execution: ExperimentSettings,
    progress: Progress | None,
    again: bool = False,
) -> int:
    """Put every case's outcome in the store. Returns how many were there already, and reused."""
    execution.warn_of_ignored()
    distinct = {case.key: case for case in cases}
    if again:
        store.forget(distinct)
    waiting = [case for key, case in distinct.items() if key not in store.outcomes]
    reused = len(distinct) - len(waiting)
    tell = progress or (lambda done, total: None)
    tell(reused, len(distinct))
    with contextlib.closing(_outcomes(waiting, inputs, execution)) as outcomes:
        for done, (case, outcome) in enumerate(outcomes, reused + 1):
            store.add(case.key, outcome, keep=case.portable)
            tell(done, len(distinct))
    if changed := changed_meanwhile(store.outcomes[key] for key in distinct):
        text = f"{changed[0]} changed meanwhile, so the figures mix runs from before and after"
        warnings.warn(text, WhittleEdgeWarning, stacklevel=3)
    return reused


def _outcomes(
    cases: Sequence[Case], inputs: Mapping[str, Inputs], execution: ExperimentSettings
) -> Generator[tuple[Case, Outcome], None, None]:
    portable = [case for case in cases if case.portable]
    jobs = execution.jobs or usable_cores()
    pooled = execution.dask is not None or min(jobs, len(portable)) > 1
    for group in in_groups([c for c in cases if not (pooled and c.portable)], inputs, 1):
        yield from zip(group, run_group(group, inputs[group[0].inputs_digest]), strict=True)
    if execution.dask is not None and portable:
        yield from run_on_cluster(portable, inputs, execution.dask)
    elif pooled and portable:
        yield from run_on_pool(in_groups(portable, inputs, jobs), inputs, jobs)
