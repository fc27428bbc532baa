"""When a device's next submission will come, so that its grant can be asked for beforehand."""

import math

from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.submissions import Submission

_SMOOTHING = 0.2
_TRIPS_TO_SPARE = 1.5


class Cadence:
    """A camera's frames are evenly spaced. For any other source, the next may come at any time."""

    def __init__(self) -> None:
        self.last: Submission | None = None
        self._gap_s = self._spread_s = 0.0

    def note(self, submission: Submission) -> None:
        if self.last is not None:
            gap_s = submission.began - self.last.began
            if not self._gap_s:
                self._gap_s = gap_s
            self._spread_s += _SMOOTHING * (abs(gap_s - self._gap_s) - self._spread_s)
            self._gap_s += _SMOOTHING * (gap_s - self._gap_s)
        self.last = submission

    def next_window(self, edge: EdgeEstimate, now: float) -> tuple[float, float] | None:
        """When the next is ready and due, if its deadline would leave no time to ask."""
        if (last := self.last) is None or last.handler.name not in edge.handlers:
            return None
        time_s, trip_s = last.useful_until - last.began, edge.link.latency.quick
        spare_s = time_s - edge.quick_s(last, 1)
        if not 0 < spare_s < _TRIPS_TO_SPARE * trip_s:
            return None
        next_at = last.began + self._gap_s
        if 3 * self._spread_s > self._gap_s or next_at + spare_s < now + trip_s:
            return now, math.inf
        return next_at - self._spread_s, next_at - self._spread_s + time_s
