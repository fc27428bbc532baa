"""A case: one scenario at one seed, simulated or bounded. It gives the same figures anywhere."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from whittle_common.base.arrays import Ints
from whittle_common.base.errors import RunError
from whittle_common.model.file_settings import FILE_SETTINGS
from whittle_common.model.scenario import PLUGIN_SETTINGS, Scenario
from whittle_common.model.world import Inputs, World
from whittle_common.plugins.loading import public_name
from whittle_common.policies.penalties import penalty_of
from whittle_common.readers.loading import read_inputs, warned
from whittle_common.readers.scenario_file import with_absolute_paths
from whittle_edge.bounds import BoundDeclined
from whittle_edge.experiments.fingerprints import (
    ONLY_IN_THIS_PROCESS,
    build,
    code_digest,
    digest,
    metric_plugins,
    plugins_of,
)
from whittle_edge.experiments.identity import case_identity, inputs_identity
from whittle_edge.experiments.metrics import OwnMetrics, measured
from whittle_edge.experiments.provenance import READ, readings
from whittle_edge.experiments.settings import READER_SETTINGS
from whittle_edge.results.result import Result
from whittle_edge.simulation.simulator import simulate_world
from whittle_edge.tracking.reads import track_plugins

Kind = Literal["run", "itemised", "hindsight", "relaxed"]
"""An itemised run also gives `discounted_saving_mj`, the reward before penalties."""

BOUNDS: tuple[Kind, ...] = ("hindsight", "relaxed")

Outcome = dict[str, Any]
"""The figures of a run's summary, or {"declined": reason} from a bound."""

_LABELS = ("policy", "learner", "seed")


@dataclass(frozen=True)
class Case:
    """What to compute. The files' contents travel beside it, under `inputs_digest`."""

    kind: Kind
    scenario: Scenario
    inputs_digest: str
    code_digest: str
    inputs_identity: str
    metrics: OwnMetrics = ()
    metrics_digest: str = ""
    version: str = dataclasses.field(default_factory=build)

    @cached_property
    def key(self) -> str:
        """Equal for cases with equal figures. Input files count by their contents, but a plug-in
        also by its path: the same source in another folder may find other weights there."""
        digests = (
            self.inputs_digest,
            self.code_digest,
            self.metrics,
            self.metrics_digest,
            self.version,
        )
        places = [getattr(self.scenario, name) for name in PLUGIN_SETTINGS]
        return digest([self.kind, repr(self._settings()), places, *digests])

    @property
    def identity(self) -> str:
        """Its part in an experiment, which outlasts an upgrade as its figures may not."""
        return case_identity(self.kind, self._settings(), self.inputs_identity, self.code_digest)

    @property
    def portable(self) -> bool:
        """Whether another process can run it, and a later one trust its stored figures."""
        return ONLY_IN_THIS_PROCESS not in (self.code_digest, self.metrics_digest)

    def __str__(self) -> str:
        name = self.kind if self.kind in BOUNDS else public_name(self.scenario.policy)
        return f"{name}, learner {public_name(self.scenario.learner)}, seed {self.scenario.seed}"

    def _settings(self) -> dict[str, Any]:
        settings = dict(vars(self.scenario)) | dict.fromkeys(FILE_SETTINGS)
        named = {name: public_name(spec) for name in PLUGIN_SETTINGS if (spec := settings[name])}
        return settings | {"prior": ""} | named


class CaseMaker:
    """Makes cases, reading each set of files once and checking each name as it goes."""

    def __init__(self, metrics: OwnMetrics = ()) -> None:
        self._metrics = metrics, code_digest(metric_plugins(metrics))
        self.inputs: dict[str, Inputs] = {}
        self._identities: dict[str, str] = {}
        self._read: dict[tuple[Any, ...], str] = {}

    def seeds(self, kind: Kind, scenario: Scenario, count: int) -> list[Case]:
        """The cases of `count` seeds, from the scenario's own upwards."""
        if kind in BOUNDS:
            scenario = scenario.replace(policy=Scenario.policy, params=(), learner=Scenario.learner)
        code, inputs = code_digest(plugins_of(scenario)), self._inputs_digest(scenario)
        scenario = with_absolute_paths(scenario)
        seeds = range(scenario.seed, scenario.seed + count)
        digests = (inputs, code, self._identities[inputs])
        metrics = self._metrics if kind == "run" else ((), "")
        return [Case(kind, scenario.replace(seed=seed), *digests, *metrics) for seed in seeds]

    def world(self, scenario: Scenario) -> World:
        return World.build(scenario, self.inputs[self._inputs_digest(scenario)])

    def _inputs_digest(self, scenario: Scenario) -> str:
        reading = tuple(getattr(scenario, name) for name in READER_SETTINGS)
        if reading not in self._read:
            inputs = read_inputs(scenario)
            if any(getattr(scenario, name) for name in FILE_SETTINGS):
                warned(World.build(scenario, inputs))
            self._read[reading] = digest(inputs)
            self.inputs[self._read[reading]] = inputs
            self._identities[self._read[reading]] = inputs_identity(inputs)
        return self._read[reading]


def world_of(case: Case, inputs: Inputs) -> World:
    track_plugins()
    if case.version != build():
        raise RunError(f"a worker has whittle-edge {build()}, but needs {case.version}")
    changed = case.metrics and code_digest(metric_plugins(case.metrics)) != case.metrics_digest
    if changed or code_digest(plugins_of(case.scenario)) != case.code_digest:
        raise RunError(f"the plug-in for {case} is not the file that this experiment started with")
    return World.build(case.scenario, inputs)


def run_case(case: Case, inputs: Inputs) -> Outcome:
    world = world_of(case, inputs)
    try:
        if case.kind in BOUNDS:
            return _bound(world, case.kind)
    except BoundDeclined as reason:
        return {"declined": str(reason)}
    result = simulate_world(world, record=case.kind == "itemised" or bool(case.metrics))
    if case.kind != "itemised":
        return outcome_of(case, result)
    tasks = result.tasks
    deadline = tasks["arrival"] + tasks["duration"] - 1
    missed = (deadline < world.slots) & (tasks["unfinished"] != 0)
    return outcome_of(case, result, np.array([deadline[missed], tasks["unfinished"][missed]], int))


def outcome_of(case: Case, result: Result, misses: Ints | None = None) -> Outcome:
    """An itemised case needs `misses`: the missed tasks' deadlines, and what was left of each."""
    outcome = {key: value for key, value in result.summary.items() if key not in _LABELS}
    scenario = case.scenario
    outcome |= measured(case.metrics, result)
    outcome[READ] = readings(scenario, metric_plugins(case.metrics))
    outcome["latencies"] = list(result.latencies.items())
    if case.kind == "itemised" and misses is not None:
        deadline, unfinished = misses
        costs = penalty_of(scenario)(unfinished)
        penalties = math.fsum((costs * scenario.discount**deadline).tolist())
        outcome["discounted_saving_mj"] = outcome["reward"] + penalties
    return outcome


def _bound(world: World, kind: Kind) -> Outcome:
    # Imported here because SciPy takes longer to load than a worker's first cases take to run.
    loose = ""
    if kind == "hindsight":
        from whittle_edge.bounds.hindsight import hindsight_bound

        by_site = dataclasses.asdict(hindsight_bound(world))
        loose = by_site.pop("loose")
    else:
        from whittle_edge.bounds.relaxed import relaxed_bound

        by_site = {"reward": relaxed_bound(world)}
    by_site["users"] = np.array([len(site.rows) for site in world.sites])
    by_site["servers"] = np.array([site.servers for site in world.sites])

    def figures(sites: slice) -> Outcome:
        sums = {name: values[sites].sum().item() for name, values in by_site.items()}
        if "tasks" in sums:
            sums["completion_ratio"] = sums["completed"] / max(sums["tasks"], 1)
        return sums

    outcome = {"slots": world.slots, **figures(slice(None))} | ({"loose": loose} if loose else {})
    if world.roaming is not None:
        # Users that roam tie the sites together, so there is a bound on the whole alone.
        outcome["sites"] = [
            {"site": site.name, "users": len(site.rows), "servers": site.servers}
            for site in world.sites
        ]
    elif world.map:
        outcome["sites"] = [
            {"site": site.name, **figures(slice(row, row + 1))}
            for row, site in enumerate(world.sites)
        ]
    return outcome
