"""The cases behind the paper's figures, and their figures seed by seed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.model.scenario import Scenario
from whittle_edge.experiments.cases import Case, CaseMaker, Kind, Outcome
from whittle_edge.experiments.paper.figures import Experiment, sized


class Measurements:
    """Every point runs on the same seeds, so any two of its samples can be paired."""

    def __init__(self, base: Scenario, seeds: int) -> None:
        self.base, self.seeds = base, seeds
        self.maker = CaseMaker()
        self.outcomes: Mapping[str, Outcome] = {}
        self._cases: dict[tuple[Kind, Scenario], list[Case]] = {}

    def cases(self, experiment: Experiment) -> list[Case]:
        return [case for _, _, settings in experiment.points() for case in self.at(settings)]

    def covers(self, experiment: Experiment) -> bool:
        return all(case.key in self.outcomes for case in self.cases(experiment))

    def samples(self, metric: str, settings: Mapping[str, Any]) -> Floats:
        """A value per seed. `reward_lost` is the reward given up by having to learn."""
        if metric in ("reward_lost", "reward_lost_share"):
            informed = self.samples("reward", {**settings, "learner": "known"})
            whole = 1.0 if metric == "reward_lost" else abs(float(informed.mean())) or 1.0
            return (informed - self.samples("reward", settings)) / whole
        return np.array([self.outcomes[case.key][metric] for case in self.at(settings)], float)

    def at(self, settings: Mapping[str, Any]) -> list[Case]:
        scenario = sized(self.base, **settings)
        kind: Kind = "relaxed" if scenario.policy == "relaxed" else "itemised"
        if (kind, scenario) not in self._cases:
            self._cases[kind, scenario] = self.maker.seeds(kind, scenario, self.seeds)
        return self._cases[kind, scenario]
