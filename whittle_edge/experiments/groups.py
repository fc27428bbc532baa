"""Cases in groups: the runs that can be stepped as one array go to a worker together."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from whittle_common.model.world import Inputs, World
from whittle_edge.experiments.cases import BOUNDS, Case, Outcome, outcome_of, run_case, world_of
from whittle_edge.simulation.side_by_side import (
    has_room_for_others,
    likeness,
    simulate_side_by_side,
)

Group = Sequence[Case]

_USERS = 6_000
"""Past this a larger array is no quicker."""
_USER_SLOTS = 20_000_000
"""Bounds a group's memory, and what an interrupted experiment loses."""


def in_groups(cases: Sequence[Case], inputs: Mapping[str, Inputs], workers: int) -> list[Group]:
    """Of like size within each kind, and enough for all the workers if the cases allow it."""
    kinds: dict[tuple[Any, ...], list[Case]] = {}
    for case in cases:
        kinds.setdefault((case.kind, case.inputs_digest, likeness(case.scenario)), []).append(case)
    shares = -(-workers // max(len(kinds), 1))
    return [
        group
        for alike in kinds.values()
        for group in _split(alike, inputs[alike[0].inputs_digest], shares)
    ]


def run_group(group: Group, inputs: Inputs) -> list[Outcome]:
    if len(group) == 1:
        return [run_case(group[0], inputs)]
    worlds = [world_of(case, inputs) for case in group]
    return list(map(outcome_of, group, *zip(*simulate_side_by_side(worlds), strict=True)))


def _split(cases: list[Case], inputs: Inputs, shares: int) -> Iterator[Group]:
    size = 1
    if len(cases) > 1 and cases[0].kind not in BOUNDS and not cases[0].metrics:
        world = World.build(max((c.scenario for c in cases), key=lambda s: s.users or 0), inputs)
        if has_room_for_others(world):
            size = max(min(_USERS, _USER_SLOTS // world.slots) // len(world.devices), 1)
    count = min(max(-(-len(cases) // size), shares), len(cases))
    for number in range(count):
        yield cases[number * len(cases) // count : (number + 1) * len(cases) // count]
