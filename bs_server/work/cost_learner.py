"""What a handler's calls cost, learnt from how long they took: a Kalman filter of three terms."""

import math

from whittle_common.base import limits
from whittle_common.work.batches import CALL_S, CallCost

_Terms = tuple[float, float, float]

_SURPRISE = 2.0
_LEAST_SURPRISE_S = 0.003
_FIRST_NOISE, _LEAST_NOISE = 0.2, 0.02
_SPEED_DRIFT, _SHAPE_DRIFT = 0.03, 0.005
_LEAST_BYTES = 1000


class CostLearner:
    """One stalled call is ignored. Two in a row, or one quick call, change the speed at once."""

    def __init__(self, batch: int | None) -> None:
        self._takes_lists = batch is not None
        self._batch = batch or limits.ITEMS_PER_BATCH
        self.cost = CallCost(CALL_S, 0, 0, batch) if batch else CallCost(0, CALL_S, 0, self._batch)
        """A guess, until there has been a call."""
        self.calls = 0
        self.quickest_s = math.inf
        self._noise = _FIRST_NOISE
        """How far a call's time strays from what was expected, as a share of it."""
        self._covariance = [[0.0] * 3 for _ in range(3)]
        self._stalled_by: float | None = None

    def cautious_s(self, items: int, size_bytes: float) -> float:
        """A time that such a call will seldom pass."""
        return self.cost.of(items, size_bytes) * (1 + 2 * self._noise) if self.calls else 0.0

    def hopeful_s(self, items: int, size_bytes: float) -> float:
        """A time that it will seldom stay under. That is 0 for a call unlike all seen so far."""
        if not self.calls:
            return 0.0
        expected_s, terms = self.cost.of(items, size_bytes), self._terms(items, size_bytes)
        variance = _dot(terms, self._spread(terms)) + (self._noise * expected_s) ** 2
        return max(expected_s - 2 * math.sqrt(max(variance, 0)), 0.0)

    def learn(self, items: int, size_bytes: int, took_s: float) -> None:
        terms, took_s = self._terms(items, size_bytes), max(took_s, 1e-6)
        self.quickest_s = min(self.quickest_s, took_s)
        if not self.calls:
            self._begin(terms, took_s)
        self.calls += 1
        expected_s = max(self.cost.of(items, size_bytes), 1e-6)
        ratio, stalled_by, self._stalled_by = took_s / expected_s, self._stalled_by, None
        doubt_s = 2 * math.sqrt(max(_dot(terms, self._spread(terms)), 0))
        if abs(took_s - expected_s) > max(doubt_s, _LEAST_SURPRISE_S):
            if ratio > _SURPRISE and stalled_by is None:
                self._stalled_by = ratio
                return
            if not 1 / _SURPRISE <= ratio <= _SURPRISE:
                self._scale(min(ratio, stalled_by or math.inf))
                # Or it was the terms' proportions that were wrong.
                self._doubt(terms, took_s, 0.5)
        self._update(terms, took_s)

    def _terms(self, items: int, size_bytes: float) -> _Terms:
        return math.ceil(items / self._batch), items, size_bytes

    def _spread(self, terms: _Terms) -> _Terms:
        first, second, third = self._covariance
        return _dot(first, terms), _dot(second, terms), _dot(third, terms)

    def _begin(self, terms: _Terms, took_s: float) -> None:
        """A handler that takes lists is presumed to gain by them, so that they are tried."""
        fixed = 0.9 if self._takes_lists else 0.0
        batch_s, item_s = took_s / terms[0], took_s / terms[1]
        self.cost = CallCost(fixed * batch_s, (1 - fixed) * item_s, 0.0, self._batch)
        self._doubt(terms, took_s, 1.0)

    def _doubt(self, terms: _Terms, call_s: float, share: float) -> None:
        """Each term may be off by this share of a call's time."""
        fixed_s = call_s if self._takes_lists else min(call_s, 0.001)
        doubts = fixed_s / terms[0], call_s / terms[1], 0.7 * call_s / max(terms[2], _LEAST_BYTES)
        for place, doubt in enumerate(doubts):
            self._covariance[place][place] += (share * doubt) ** 2

    def _scale(self, factor: float) -> None:
        fixed_s, item_s, byte_s, batch = self.cost
        self.cost = CallCost(factor * fixed_s, factor * item_s, factor * byte_s, batch)
        self._covariance = [[factor**2 * cell for cell in row] for row in self._covariance]

    def _update(self, terms: _Terms, took_s: float) -> None:
        now, expected_s = self.cost[:3], max(_dot(self.cost, terms), 1e-6)
        self._doubt(terms, expected_s, _SHAPE_DRIFT)
        for row, one in zip(self._covariance, now, strict=True):
            drift = _SPEED_DRIFT**2 * one
            row[:] = row[0] + drift * now[0], row[1] + drift * now[1], row[2] + drift * now[2]
        spread, error_s = self._spread(terms), took_s - expected_s
        variance = _dot(terms, spread) + (self._noise * max(expected_s, took_s)) ** 2
        for row, one in zip(self._covariance, spread, strict=True):
            gain = one / variance
            row[:] = row[0] - gain * spread[0], row[1] - gain * spread[1], row[2] - gain * spread[2]
        fixed_s, item_s, byte_s = (
            max(old + one * error_s / variance, 0.0) for old, one in zip(now, spread, strict=True)
        )
        self.cost = CallCost(fixed_s, max(item_s, 1e-9), byte_s, self._batch)
        strayed = min(abs(error_s) / expected_s, 0.5)
        self._noise = max(self._noise + 0.1 * (strayed - self._noise), _LEAST_NOISE)


def _dot(one: "_Terms | CallCost | list[float]", other: _Terms) -> float:
    return one[0] * other[0] + one[1] * other[1] + one[2] * other[2]
