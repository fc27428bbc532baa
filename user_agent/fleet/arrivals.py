"""Which idle users get a task in a slot, and of what shape: by the paper's law, or the user's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from user_agent.fleet.lookahead import Lookahead
from whittle_common.base.arrays import Bools, Floats, Ints, Keys
from whittle_common.base.errors import InputError
from whittle_common.model.devices import Devices
from whittle_common.model.randomness import Purpose, own_uniform, uniform
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import read_only
from whittle_common.plugins.loading import Registry, blaming, public_name
from whittle_common.policies.calling import instance_of

ARRIVAL_PROCESSES = Registry("arrival process", "whittle_edge.arrivals")


@dataclass(frozen=True)
class ArrivalView:
    """What an arrival process sees: a row per hosted user, the same rows in every slot.

    The process returns the chance that each user gets a task, or (chance, duration, subtasks).
    Each of those is one value for all, or one per user.
    """

    slot: int
    """The slot's number, from 0."""
    names: Sequence[str]
    """The users' names, in the order of every array."""
    idle: Bools
    """Only these can get a task: the last one's deadline has passed."""
    speedup: Ints
    """Subtasks that one grant finishes (k), at the user's first site."""
    keys: Keys
    """Internal. For `uniform`."""

    def uniform(self, draw: int = 0) -> Floats:
        """A random number per user for this slot, the same wherever that user is hosted."""
        return own_uniform(self.keys, Purpose.OWN_ARRIVALS, self.slot, draw)


def task_shapes(scenario: Scenario, speedup: int) -> list[tuple[int, int]]:
    """The equally likely (duration, subtasks) of a generated task."""
    most = scenario.max_subtasks
    durations = range(1, scenario.max_duration + 1)
    if scenario.task_shape == "independent":
        return [(d, b) for d in durations for b in range(1, most + 1)]
    pairs = [(d, b) for d in durations for b in range(d + 1, min(speedup * d, most) + 1)]
    return pairs or [(d, d) for d in durations if d <= most]


def _draws(devices: Devices, purpose: Purpose) -> Lookahead:
    return Lookahead(len(devices), lambda rows, slot: uniform(devices.keys[rows], purpose, slot))


class Arrivals:
    """The paper's: one chance for all, and a shape drawn among `task_shapes`."""

    def __init__(self, devices: Devices) -> None:
        self._devices, scenario = devices, devices.scenario
        self._arrival_draws = _draws(devices, Purpose.ARRIVAL)
        self._shape_draws = _draws(devices, Purpose.SHAPE)
        # Past max_subtasks, a larger speedup allows no further shape.
        speedups, kind = np.unique(
            np.minimum(devices.speedup, scenario.max_subtasks), return_inverse=True
        )
        tables = [task_shapes(scenario, speedup) for speedup in speedups.tolist()]
        self._duration, self._subtasks = np.concatenate(tables).T.copy()
        sizes = np.array([len(table) for table in tables])
        self._first_shape, self._shape_count = (np.cumsum(sizes) - sizes)[kind], sizes[kind]

    def __call__(self, slot: int, idle: Ints) -> tuple[Ints, Ints, Ints]:
        """The users that get a task, and each task's duration and subtasks."""
        rows = self._drawn(slot, idle, self._devices.scenario.arrival_probability)
        return rows, *self._shapes(slot, rows)

    def _drawn(self, slot: int, idle: Ints, chance: Floats | float) -> Ints:
        return idle[(self._arrival_draws(idle, slot) < chance).nonzero()[0]] if len(idle) else idle

    def _shapes(self, slot: int, rows: Ints) -> tuple[Ints, Ints]:
        if not len(rows):
            return rows, rows
        pick = self._shape_draws(rows, slot) * self._shape_count[rows]
        shape = self._first_shape[rows] + pick.astype(np.int64)
        return self._duration[shape], self._subtasks[shape]


class _OwnArrivals(Arrivals):
    def __init__(self, devices: Devices, spec: str) -> None:
        super().__init__(devices)
        self._culprit = f"arrival process {public_name(spec)!r}"
        self._process = instance_of(self._culprit, ARRIVAL_PROCESSES.find(spec))

    def __call__(self, slot: int, idle: Ints) -> tuple[Ints, Ints, Ints]:
        devices, scenario = self._devices, self._devices.scenario
        marks = np.zeros(len(devices), bool)
        marks[idle] = True
        fixed = (read_only(devices.speedup), read_only(devices.keys))
        with blaming(self._culprit):
            returned = self._process(ArrivalView(slot, devices.names, marks, *fixed))
        chance, *shape = returned if isinstance(returned, tuple) else (returned,)
        if len(shape) not in (0, 2):
            raise InputError(f"{self._culprit} must return chance, or (chance, duration, subtasks)")
        rows = self._drawn(slot, idle, self._checked(chance, idle, "a chance from 0 to 1", 0, 1))
        if not shape:
            return rows, *self._shapes(slot, rows)
        duration, subtasks = (
            self._checked(values, rows, f"whole {what} from 1 to {flag} ({most})", 1, most)
            for values, what, flag, most in (
                (shape[0], "durations", "--max-duration", scenario.max_duration),
                (shape[1], "subtasks", "--max-subtasks", scenario.max_subtasks),
            )
        )
        return rows, duration.astype(np.int64), subtasks.astype(np.int64)

    def _checked(self, returned: Any, rows: Ints, wanted: str, least: int, most: int) -> Floats:
        """These users' values, which are whole numbers unless they may be 0."""
        try:
            values = np.broadcast_to(np.asarray(returned, np.float64), len(self._devices))[rows]
        except (TypeError, ValueError):
            raise InputError(f"{self._culprit} must give {wanted}, for all or per user") from None
        sound = (least <= values) & (values <= most) & (least == 0 or values == np.floor(values))
        if not sound.all():
            raise InputError(f"{self._culprit} must give {wanted}, not {values[~sound][0]:g}")
        return values


def make_arrivals(devices: Devices) -> Arrivals:
    spec = devices.scenario.arrivals
    return Arrivals(devices) if spec is None else _OwnArrivals(devices, spec)
