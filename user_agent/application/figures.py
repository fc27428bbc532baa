"""An agent's own figures, for the application and for Prometheus."""

import bisect
import itertools
import math
from collections import Counter, deque
from dataclasses import dataclass

from user_agent.application.outcomes import Outcome
from whittle_common.base.errors import HandlerError

LATENCY_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, math.inf)
_RECENT = 1000


@dataclass(frozen=True)
class AgentStats:
    """Submissions and items since the agent was made."""

    connected: bool
    """The edge is within reach now."""
    open: int
    """Submissions that have not ended."""
    on_time: int
    """Submissions that were finished by their deadline."""
    missed: int
    """Those that were not."""
    failed: int
    """Those that raised HandlerError."""
    offloaded: int
    """Results that came from the edge."""
    local: int
    """Results that the device made itself."""
    latency_median_s: float | None
    """Over the last 1,000 submissions that were finished whole; None before the first."""
    latency_p95_s: float | None
    """The 95th percentile of the same."""
    dropped: int = 0
    """Frames that `map` dropped, under `skip` or `newest`. They are not counted as missed."""


class Figures:
    """Counts outcomes as they come."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.misses: Counter[str] = Counter()
        """By cause."""
        self.latency_sum_s = 0.0
        self._buckets = [0] * len(LATENCY_BUCKETS_S)
        self._recent: deque[float] = deque(maxlen=_RECENT)

    def note(self, ending: Outcome | HandlerError) -> None:
        if isinstance(ending, HandlerError):
            self.counts["failed"] += 1
            return
        if ending.cause == "dropped":
            self.counts["dropped"] += 1
            return
        if ending.cause is not None:
            self.misses[ending.cause] += 1
        local, latency_s = ending.sources.count("device"), ending.latency_s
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
        return AgentStats(
            connected=connected,
            open=open_now,
            on_time=counts["on_time"],
            missed=counts["missed"],
            failed=counts["failed"],
            offloaded=counts["edge"],
            local=counts["device"],
            latency_median_s=median,
            latency_p95_s=p95,
            dropped=counts["dropped"],
        )
