"""What an operator tells the scheduler of real work."""

from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Annotated

from msgspec import Meta

from whittle_common.base.errors import InputError
from whittle_common.base.settings import Need, Settings, setting

_LEAST_WEIGHT, _MOST_WEIGHT = 0.001, 1000
_WORK = Need("without --handlers or --models", lambda settings, _: settings.has_work)


@dataclass(frozen=True, kw_only=True)
class WorkSettings(Settings):
    """All of them can change while the station runs."""

    TOPIC = "Real work"

    weights: tuple[tuple[str, str | float], ...] = setting(
        (),
        "What the deadlines of some devices are worth, as in 'robot-*=20,lobby=0.5'. The first "
        "pattern that fits a name counts, and any other device has 1.",
        "PATTERN=WEIGHT,...",
        needs=_WORK,
    )
    work_memory_mb: Annotated[float, Meta(ge=1, le=10**9)] = setting(
        512.0, "Hold at most so much of items and results, for all devices.", "MB", needs=_WORK
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for pattern, weight in self.weights:
            try:
                fits = _LEAST_WEIGHT <= float(weight) <= _MOST_WEIGHT
            except ValueError:
                fits = False
            if not (fits and pattern):
                raise InputError(
                    f"--weights needs a name or pattern and a number from {_LEAST_WEIGHT} to "
                    f"{_MOST_WEIGHT:,}, as in 'robot-*=20', not '{pattern}={weight}'"
                )

    def weight_of(self, user: str) -> float:
        fitting = (w for name, w in self.weights if user == name or fnmatchcase(user, name))
        return float(next(fitting, 1))
