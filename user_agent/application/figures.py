"""An agent's own figures, for the application and for Prometheus."""

import bisect
import itertools
import math
from collections import Counter, deque
from dataclasses import dataclass

from user_agent.application.submissions import Outcome
from whittle_common.base.errors import HandlerError

LATENCY_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, math.inf)
_RECENT = 1000


@dataclass(frozen=True)
class AgentStats:
    """Submissions and items since the agent was made."""

    connected: bool
    """The edge is within reach now."""
    open: int
    on_time: int
    missed: int
    failed: int
    """Those that raised HandlerError."""
    offloaded: int
    """Results that came from the edge."""
    local: int
    latency_median_s: float | None
    """Over the last 1,000 submissions that were finished whole; None before the first."""
    latency_p95_s: float | None


class Figures:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.latency_sum_s = 0.0
        self._buckets = [0] * len(LATENCY_BUCKETS_S)
        self._recent: deque[float] = deque(maxlen=_RECENT)

    def note(self, ending: Outcome | HandlerError, latency_s: float) -> None:
        if isinstance(ending, HandlerError):
            self.counts["failed"] += 1
            return
        local = ending.sources.count("device")
        self.counts["on_time" if ending.on_time else "missed"] += 1
        self.counts["edge"] += ending.offloaded
        self.counts["device"] += local
        if ending.offloaded + local == len(ending.results):
            self._recent.append(latency_s)
            self._buckets[bisect.bisect_left(LATENCY_BUCKETS_S, latency_s)] += 1
            self.latency_sum_s += latency_s

    def latencies_up_to(self) -> list[tuple[float, int]]:
        return list(zip(LATENCY_BUCKETS_S, itertools.accumulate(self._buckets), strict=True))

    def stats(self, connected: bool, open_now: int) -> AgentStats:
        recent, counts = sorted(self._recent.copy()), self.counts
        median, p95 = (recent[int(q * len(recent))] if recent else None for q in (0.5, 0.95))
        endings = (counts["on_time"], counts["missed"], counts["failed"])
        return AgentStats(
            connected, open_now, *endings, counts["edge"], counts["device"], median, p95
        )
