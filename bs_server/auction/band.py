"""Shares each cell's band among its winners, and finds the rent at which they ask for all of it."""

import math

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import BandTerms, Offers

_TYPICAL_MJ_HZ = 5_000.0
"""One of the paper's devices asks for about sqrt(this / rent) hertz."""
_HIGHEST_RENT_MJ = 1e30
_PARTS = 2**30
"""Asks are counted in whole parts of the band, so that their order does not change their sum."""
_LEAST_PARTS = 2**10


class Band:
    """A cell is an index into `servers`. Its widths never add up to more than the band."""

    def __init__(self, band_hz: float, priced: bool, servers: Ints) -> None:
        self._band_hz = band_hz
        # Widths are rounded down to whole grains, of which any sum is exact.
        self._grain_hz = 2.0 ** (math.frexp(band_hz)[1] - 44)
        self._grains = band_hz // self._grain_hz
        self._share_hz = self._hertz(1, np.maximum(servers, 1))
        # At this rent everybody asks for the whole band. Below it, a long lull would be slow to
        # recover from.
        self._lowest_rent_mj = _TYPICAL_MJ_HZ / band_hz**2 / 1000
        self._rent_mj = _TYPICAL_MJ_HZ / self._share_hz**2 if priced else None
        self.widths_hz: Floats = np.zeros(0)
        """Of each user in the slot that was decided last; 0 unless it was granted."""

    @classmethod
    def of(cls, scenario: Scenario, servers: Ints) -> "Band | None":
        if scenario.band_hz is None:
            return None
        return cls(scenario.band_hz, scenario.band_rule == "priced", servers)

    @property
    def terms(self) -> BandTerms:
        """Those of the open slot."""
        return BandTerms(self._band_hz, self._share_hz, self._rent_mj)

    def divide(
        self, offers: Offers, granted: Bools, servers: Ints, cells: Ints | None = None
    ) -> None:
        """Set `widths_hz`, and the next slot's terms. The servers may have changed."""
        self._share_hz = self._hertz(1, np.maximum(servers, 1))
        winners = granted.nonzero()[0]
        home = np.zeros(len(winners), np.int64) if cells is None else cells[winners]
        widths_hz = self.widths_hz = np.zeros(len(granted))
        widths_hz[winners] = share_hz = self._share_hz[home]
        if self._rent_mj is None:
            return
        asked_hz = share_hz if offers.width_hz is None else offers.width_hz[granted[offers.bidding]]
        # Whoever names no width that could be meant asks for an equal share.
        asked_hz = np.minimum(np.where(asked_hz > 0, asked_hz, share_hz), self._band_hz)
        parts = np.maximum(np.rint(asked_hz / self._band_hz * _PARTS), _LEAST_PARTS)
        asked = np.bincount(home, parts, len(self._rent_mj))
        widths_hz[winners] = self._hertz(parts, asked[home])
        rent_mj = self._rent_mj * np.clip(asked / _PARTS, 0.5, 2)
        self._rent_mj = np.clip(rent_mj, self._lowest_rent_mj, _HIGHEST_RENT_MJ)

    def _hertz(self, parts: Floats | int, of: Floats | Ints) -> Floats:
        return np.asarray(np.floor(parts * self._grains / of) * self._grain_hz)
