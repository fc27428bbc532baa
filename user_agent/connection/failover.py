"""Which of several stations to attend: the first that answers, and a better one once steady."""

import math

STEADY_S = 5.0
"""How long a preferred station must have been up without a break, before going back to it."""
_LONGEST_STEADY_S = 320.0
_RELAPSE_S = 60.0
"""A station that fails so soon after a return to it must be steady twice as long next time."""


class Failover:
    """Stations are numbered in order of preference. Call `advance` when `due` comes."""

    def __init__(self, stations: int) -> None:
        self.current = 0
        self._stations = stations
        self._failures = 0
        self._up_since: dict[int, float] = {}
        self._steady_s = [STEADY_S] * stations
        self._returned_at = [-math.inf] * stations

    @property
    def exhausted(self) -> bool:
        """Every station has failed since one last let us in."""
        return self._failures >= self._stations

    @property
    def due(self) -> float:
        return min(map(self._steady_at, range(self.current)), default=math.inf)

    def joined(self) -> None:
        self._failures = 0

    def failed(self, now: float) -> None:
        """The current station is lost, or would not have us: on to the next."""
        station = self.current
        if not self.exhausted and self._returned_at[station] > -math.inf:
            relapsed = now < self._returned_at[station] + _RELAPSE_S
            longer_s = min(2 * self._steady_s[station], _LONGEST_STEADY_S)
            self._steady_s[station] = longer_s if relapsed else STEADY_S
        self._returned_at[station] = -math.inf
        self._up_since.pop(station, None)
        self._failures += 1
        self.current = (station + 1) % self._stations

    def observe(self, station: int, up: bool, now: float) -> None:
        """What the health service of a preferred station has said."""
        if up:
            self._up_since.setdefault(station, now)
        else:
            self._up_since.pop(station, None)

    def advance(self, now: float) -> None:
        steady = (n for n in range(self.current) if now >= self._steady_at(n))
        if (station := next(steady, None)) is not None:
            self.current, self._returned_at[station] = station, now
            self._up_since = {n: since for n, since in self._up_since.items() if n < station}

    def _steady_at(self, station: int) -> float:
        return self._up_since.get(station, math.inf) + self._steady_s[station]
