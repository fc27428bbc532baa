"""Tries the claims that do not quite hold again, under each other reading."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from whittle_edge.experiments.cases import Case
from whittle_edge.experiments.paper.claims import claims_about
from whittle_edge.experiments.paper.evidence import Evidence
from whittle_edge.experiments.paper.figures import Experiment
from whittle_edge.experiments.paper.measurements import Measurements
from whittle_edge.experiments.paper.readings import Reading, other_readings
from whittle_edge.experiments.paper.verdicts import Claim


def possible_cases(experiment: Experiment, data: Measurements) -> list[Case]:
    """All that the other readings of this figure's claims might run."""
    return [
        case
        for reading in other_readings(data.base, experiment.of_learning)
        for _, _, settings in experiment.points()
        for case in data.at(reading.applied(settings))
    ]


def missing_cases(experiment: Experiment, data: Measurements) -> list[Case]:
    """What must still run before `judged`. The figure's own cases have."""
    return [case for *_, missing in _variants(experiment, data) for case in missing]


def judged(experiment: Experiment, data: Measurements) -> list[Claim]:
    """The figure's claims, each with its variants under the readings that bear on it."""
    claims = {claim.statement: claim for claim in claims_about(Evidence(data, experiment))}
    for reading, again, missing in _variants(experiment, data):
        assert not missing
        ours = claims[again.statement]
        pairs = zip(ours.checks, again.checks, strict=True)
        if not all(np.array_equal(one.samples, other.samples) for one, other in pairs):
            claims[ours.statement] = replace(ours, variants=(*ours.variants, (reading, again)))
    return list(claims.values())


def _variants(
    experiment: Experiment, data: Measurements
) -> Iterator[tuple[Reading, Claim, list[Case]]]:
    """With each, the cases that it lacked. Unless there are none, its figures mean nothing."""
    ours = claims_about(Evidence(data, experiment))
    doubted = {claim.statement for claim in ours if claim.verdict != "holds"}
    for reading in other_readings(data.base, experiment.of_learning):
        evidence = Evidence(data, experiment, reading)
        for claim in claims_about(evidence):
            missing, evidence.missing = evidence.missing, []
            if claim.statement in doubted:
                yield reading, claim, missing
