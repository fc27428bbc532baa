"""What a grant would finish and save for each hosted user, where radio or charge is scarce."""

from typing import NamedTuple

import numpy as np

from user_agent.fleet.battery import Batteries
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.devices import Devices
from whittle_common.model.uplink import Batches, Uplinks
from whittle_common.protocol.messages import BandTerms

_LADDER = 2.0 ** -np.arange(0, 16, 0.25)
"""Shares of the band that a user tries, if its cheapest width cannot carry a whole batch."""


class Quote(NamedTuple):
    """A grant as a user weighs it before bidding."""

    speedup: Ints
    saving_mj: Floats
    """Less any rent."""
    able: Bools
    width_hz: Floats | None = None


class Sender:
    """The users of one open slot. `terms` have a value per user, or one for all."""

    def __init__(
        self,
        devices: Devices,
        rate_bps: Floats,
        subtasks_left: Ints,
        batteries: Batteries | None,
        terms: BandTerms | None,
    ) -> None:
        self._devices, self._links = devices, Uplinks.of(devices, rate_bps)
        self._subtasks_left, self._batteries, self._terms = subtasks_left, batteries, terms

    def quote(self, believed_mj: Floats, able: Bools) -> Quote:
        """`believed_mj` is what a whole batch saves on the user's own channel."""
        width_hz, rent_mj = self._wanted(believed_mj)
        batches = self._batches(width_hz)
        saving_mj = batches.saving_mj(believed_mj) - rent_mj
        possible = batches.subtasks > 0
        return Quote(
            np.maximum(batches.subtasks, 1), saving_mj * possible, able & possible, width_hz
        )

    def batches(self, granted_hz: Floats | None = None) -> Batches:
        """What each would send. Without a width of its own, a user sends on an equal share."""
        if self._terms is None:
            return self._batches(None)
        if granted_hz is None:
            return self._batches(self._terms.share_hz)
        return self._batches(np.where(granted_hz > 0, granted_hz, self._terms.share_hz))

    def _batches(self, width_hz: Floats | None) -> Batches:
        batches = self._links.batches(width_hz)
        if self._batteries is None:
            return batches
        return self._batteries.limit(batches, self._subtasks_left)

    def _wanted(self, believed_mj: Floats) -> tuple[Floats | None, Floats | float]:
        """Each user's width, and the rent on it."""
        terms, links = self._terms, self._links
        if terms is None:
            return None, 0.0
        if terms.rent_mj is None:
            return np.broadcast_to(terms.share_hz, believed_mj.shape), 0.0
        rent_mj = np.broadcast_to(terms.rent_mj, believed_mj.shape)
        width_hz = links.cheapest_width_hz(rent_mj, terms.band_hz)
        if links.scenario.limits_uplink:
            cut = (links.batches(width_hz).subtasks < links.speedup).nonzero()[0]
            ladder_hz = terms.band_hz * _LADDER[:, None]
            tried = Uplinks.of(self._devices, links.rate_bps[cut], cut).batches(ladder_hz)
            net_mj = tried.saving_mj(believed_mj[cut]) - rent_mj[cut] * ladder_hz
            width_hz[cut] = ladder_hz[
                np.where(tried.subtasks > 0, net_mj, -np.inf).argmax(axis=0), 0
            ]
        return width_hz, rent_mj * width_hz
