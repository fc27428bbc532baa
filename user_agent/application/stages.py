"""Jobs of several stages under one deadline, and what has usually followed each stage."""

import math
from dataclasses import dataclass

from user_agent.application.submissions import Submission

_Path = tuple[str, ...]

_SMOOTHING = 0.2
_CAUTION = 1.2
_MOST_RESERVED = 0.75
_MOST_PATHS = 1000


@dataclass
class Sequel:
    """What follows a stage, on average."""

    edge_s: float = 0.0
    """Of a server's time."""
    lasts_s: float = 0.0
    jobs: int = 0

    def learn(self, edge_s: float, lasted_s: float | None) -> None:
        self.jobs += 1
        step = max(1 / self.jobs, _SMOOTHING)
        self.edge_s += step * (edge_s - self.edge_s)
        if lasted_s is not None:
            self.lasts_s += (step if self.lasts_s else 1) * (lasted_s - self.lasts_s)


class Stages:
    """One job's submissions. `sequels` is the device's, by the handlers that led to a stage."""

    def __init__(self, sequels: dict[_Path, Sequel], deadline: float) -> None:
        self._sequels, self.deadline = sequels, deadline
        self._stages: list[tuple[_Path, Submission]] = []

    def add(self, submission: Submission) -> None:
        """It then bids for the work that is likely to follow, and leaves time for it."""
        done = dict.fromkeys(s.handler.name for _, s in self._stages if not s.is_open)
        self._stages.append((path := (*done, submission.handler.name), submission))
        if sequel := self._sequels.get(path):
            time_s = max(self.deadline - submission.began, 0)
            # An estimate from a slow spell must not keep every first stage from running.
            most_s = min(_MOST_RESERVED * time_s, max(time_s - 2 * submission.edge_s, time_s / 4))
            submission.follow_s = sequel.edge_s
            submission.reserve_s = min(_CAUTION * sequel.lasts_s, most_s)

    def close(self) -> None:
        if any(stage.ended_at == math.inf for _, stage in self._stages):
            # A stage was cancelled or is still open, so nothing is known of how long they take.
            return
        for path, stage in dict(self._stages).items():
            if not stage.on_time:
                continue
            later = [s for _, s in self._stages if s.began >= stage.ended_at and s is not stage]
            ended_at = max((s.ended_at for s in later), default=stage.ended_at)
            is_whole = all(s.on_time for s in later)
            if path in self._sequels or len(self._sequels) < _MOST_PATHS:
                self._sequels.setdefault(path, Sequel()).learn(
                    edge_s=sum(len(s.items) * s.edge_s for s in later),
                    lasted_s=ended_at - stage.ended_at if is_whole else None,
                )
