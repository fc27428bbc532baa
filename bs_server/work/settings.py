"""What an operator tells the scheduler of real work."""

from dataclasses import dataclass

from whittle_common.base.settings import Settings


@dataclass(frozen=True, kw_only=True)
class WorkSettings(Settings):
    """All of them can change while the station runs."""

    TOPIC = "Real work"
