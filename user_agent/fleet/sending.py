"""What a grant finishes and saves for each hosted user: a whole batch, or what scarcity leaves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from user_agent.fleet.battery import Batteries
from user_agent.fleet.cloud import Cloud
from user_agent.fleet.ledger import Ledger
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.devices import Devices
from whittle_common.model.tasks import subtasks_done
from whittle_common.model.uplink import Batches, Uplinks
from whittle_common.protocol.messages import BandTerms

_LADDER = 2.0 ** -np.arange(0, 16, 0.25)
"""Shares of the band that a user tries, if its cheapest width cannot carry a whole batch."""


class OpenSlot(NamedTuple):
    """The users as a slot opens."""

    number: int
    devices: Devices
    slots_left: Ints
    subtasks_left: Ints
    reachable: Bools
    """It has work, and a link."""
    rate_bps: Floats
    true_mj: Floats
    believed_mj: Floats
    """Like `true_mj`, what a whole batch saves on the user's own channel."""


class Sent(NamedTuple):
    sending: Bools
    done: Ints | int
    """The subtasks that each user can finish, sending or not."""
    earned_mj: Floats


class Quote:
    """One slot's grant as each user weighs it before bidding. The paper's is a whole batch."""

    def __init__(self, now: OpenSlot) -> None:
        self._now, self.able = now, now.reachable
        self.speedup, self.saving_mj = now.devices.speedup, now.believed_mj

    def fields(self) -> dict[str, Floats]:
        """Those of a TaskView that options add."""
        return {}

    def send(
        self, granted: Bools, width_hz: Floats | None, ledger: Ledger, discount: float
    ) -> Sent:
        """Act on the slot's grants, and book what they earn."""
        now = self._now
        if not np.count_nonzero(granted):
            return Sent(granted, 1, now.true_mj)
        earned_mj = now.true_mj * granted
        ledger.credit(earned_mj, now.subtasks_left, self.speedup, discount)
        return Sent(granted, subtasks_done(self.speedup, granted), earned_mj)


class Scarcity:
    """The options that change what is sent, each None unless in use."""

    def __init__(self, devices: Devices) -> None:
        scenario = devices.scenario
        self.batteries = Batteries(devices) if "battery_j" in devices.columns else None
        self.cloud = None if scenario.cloud_price_mj is None else Cloud(scenario, len(devices))
        self._parts = [part for part in (self.batteries, self.cloud) if part is not None]
        self._always_applies = bool(self._parts) or scenario.limits_uplink

    def quote(
        self, now: OpenSlot, band: BandTerms | None, wants_cloud: Callable[[], Bools]
    ) -> Quote:
        """`band` has a value per user, or one for all."""
        if band is None and not self._always_applies:
            return Quote(now)
        return _ScarceQuote(now, self, band, wants_cloud)

    def counts(self) -> dict[str, Ints]:
        """Further figures of the run, by user."""
        return {key: each for part in self._parts for key, each in part.counts().items()}

    def slot_figures(self) -> dict[str, float]:
        """Of the slot that has just ended. Whole numbers, which add up the same however hosted."""
        return {key: each for part in self._parts for key, each in part.slot_figures().items()}


class _ScarceQuote(Quote):
    """The uplink, the band or the charge may cut a batch, and its saving is less any rent."""

    def __init__(
        self,
        now: OpenSlot,
        scarcity: Scarcity,
        band: BandTerms | None,
        wants_cloud: Callable[[], Bools],
    ) -> None:
        self._now, self._band, self._wants_cloud = now, band, wants_cloud
        self._batteries, self._cloud = scarcity.batteries, scarcity.cloud
        self._share_hz = None if band is None else band.share_hz
        self._links = Uplinks.of(now.devices, now.rate_bps)
        self._width_hz, rent_mj = self._wanted()
        batches = self._batches(self._width_hz)
        possible = batches.subtasks > 0
        self.speedup, self.able = np.maximum(batches.subtasks, 1), now.reachable & possible
        self.saving_mj = (batches.saving_mj(now.believed_mj) - rent_mj) * possible

    def fields(self) -> dict[str, Floats]:
        now, fields = self._now, {} if self._width_hz is None else {"width_hz": self._width_hz}
        if self._batteries is not None:
            fields |= self._batteries.fields()
        if self._cloud is not None:
            batches = self._batches(self._share_hz)
            # Only on a shared band does a batch for the cloud save other than a granted one.
            lesser_mj = self.saving_mj - batches.saving_mj(now.believed_mj)
            fields |= self._cloud.fields(now.slots_left, batches.subtasks > 0, lesser_mj)
        return fields

    def send(
        self, granted: Bools, width_hz: Floats | None, ledger: Ledger, discount: float
    ) -> Sent:
        now, used_hz = self._now, self._share_hz
        if used_hz is not None and width_hz is not None:
            # Without a width of its own, a user sends on an equal share.
            used_hz = np.where(width_hz * granted > 0, width_hz, used_hz)
        batches = self._batches(used_hz)
        sending = granted & (batches.subtasks > 0)
        fee_mj: Floats | float = 0.0
        if self._cloud is not None:
            going = now.reachable & ~granted & self._wants_cloud()
            sending, fee_mj = sending | going, self._cloud.take(going)
            ledger.charge(fee_mj, discount)
        saving_mj = batches.saving_mj(now.true_mj) * sending
        ledger.credit(saving_mj, now.subtasks_left, np.maximum(batches.subtasks, 1), discount)
        done = subtasks_done(batches.subtasks, sending)
        if self._batteries is not None:
            done *= ~self._batteries.pay(now.number, batches, sending, now.subtasks_left)
        return Sent(sending, done, saving_mj - fee_mj)

    def _batches(self, width_hz: Floats | None) -> Batches:
        batches = self._links.batches(width_hz)
        if self._batteries is None:
            return batches
        return self._batteries.limit(batches, self._now.subtasks_left)

    def _wanted(self) -> tuple[Floats | None, Floats | float]:
        """Each user's width, and the rent on it."""
        terms, links, believed_mj = self._band, self._links, self._now.believed_mj
        if terms is None:
            return None, 0.0
        if terms.rent_mj is None:
            return np.broadcast_to(terms.share_hz, believed_mj.shape), 0.0
        rent_mj = np.broadcast_to(terms.rent_mj, believed_mj.shape)
        width_hz = links.cheapest_width_hz(rent_mj, terms.band_hz)
        if links.scenario.limits_uplink:
            cut = (links.batches(width_hz).subtasks < links.speedup).nonzero()[0]
            ladder_hz = terms.band_hz * _LADDER[:, None]
            tried = Uplinks.of(self._now.devices, links.rate_bps[cut], cut).batches(ladder_hz)
            net_mj = tried.saving_mj(believed_mj[cut]) - rent_mj[cut] * ladder_hz
            width_hz[cut] = ladder_hz[
                np.where(tried.subtasks > 0, net_mj, -np.inf).argmax(axis=0), 0
            ]
        return width_hz, rent_mj * width_hz
