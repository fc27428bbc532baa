"""Tasks with their users: the input of a trace-driven run, and the record of any run."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from whittle_common.base.arrays import Floats, Ints

STILL_OPEN = -1
NEVER = -1


@dataclass(frozen=True)
class Trace:
    """A row per task. One user's tasks are in the order in which it takes them up."""

    user: Ints
    arrival: Ints
    deadline: Ints
    subtasks: Ints
    saving_mj: Floats
    unfinished: Ints
    """Subtasks left at the deadline, or STILL_OPEN."""
    finished: Ints
    """The slot of the last subtask, or NEVER. A task without work finishes as it arrives."""
    weight: Floats | None = None
    """Multiplies the penalty. None where all tasks count alike."""

    @property
    def latency(self) -> Ints:
        """Slots from the arrival to the last subtask, both counted. Only for finished tasks."""
        return self.finished - self.arrival + 1

    def __len__(self) -> int:
        return len(self.user)

    @property
    def duration(self) -> Ints:
        return self.deadline - self.arrival + 1

    def take(self, tasks: Ints) -> "Trace":
        return Trace(*(getattr(self, name)[tasks] for name in self._columns))

    @classmethod
    def join(cls, parts: Sequence["Trace"]) -> "Trace":
        return cls(*(np.concatenate([getattr(p, n) for p in parts]) for n in parts[0]._columns))

    @property
    def _columns(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]
