"""The handover rules. Each tells every user, from what that user can know, where to be."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.arrays import Floats, Ints, Keys
from whittle_common.base.errors import InputError
from whittle_common.model import energy
from whittle_common.model.geography import Places, squared_chords
from whittle_common.model.neighbours import Neighbours
from whittle_common.model.randomness import Purpose, own_uniform, uniform
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import read_only
from whittle_common.model.world import World
from whittle_common.plugins.loading import Registry, blaming, one_number_per_user, public_name
from whittle_common.policies.calling import instance_of

NEAR_SITES = 8
"""A user's nearest site, and those nearest to that."""
_MARGIN = 0.3
"""The share of its own site's cost that a user must save to leave."""
_LATEST_WEIGHT, _HASTE = 0.6, 4.0
"""Where a handover costs no slot: the weight of the last price, and the chance of moving over the
share that moving saves."""
_WARY_HASTE = 0.5
"""Where it costs one, only a lasting difference pays."""


class Ranging:
    """How far points are from sites."""

    def __init__(self, sites: Places) -> None:
        self.sites, self._points = sites, sites.points()

    def __call__(self, points: Floats, sites: Ints) -> Floats:
        return self.sites.metres(np.sqrt(squared_chords(points, self._points.take(sites, axis=1))))

    @cached_property
    def near(self) -> Ints:
        """A row per site: itself, and those nearest to it."""
        return Neighbours(self.sites, NEAR_SITES)(self._points)[0]


@dataclass(frozen=True)
class HandoverView:
    """What a handover rule sees as a slot opens: a row per hosted user, the same in every slot.

    The rule returns each user's site. Sites go by their numbers, from 0 in the order of the map.
    """

    slot: int
    """The slot's number, from 0."""
    names: Sequence[str]
    """The users' names, in the order of every array."""
    site: Ints
    """The one that each user is attached to."""
    nearest: Ints
    """The nearest whose station is up."""
    unmet_mj: Floats
    """What each bid in vain in the last slot, for a task that it still has; otherwise 0.
    Infinite where bids are only ranks, or the policy is central."""
    sites: SitePrices
    """A value per site: `servers`, `up`, and the prices `latest_mj` and `usual_mj`."""
    keys: Keys
    """Internal. For `uniform`."""
    points: Floats
    """Internal. The users' places."""
    ranging: Ranging
    """Internal. Finds near sites."""

    @property
    def near(self) -> Ints:
        """A row per user: its nearest site, and up to seven that are nearest to that."""
        return self.ranging.near[self.nearest]

    def distance_m(self, sites: Ints) -> Floats:
        """From each user to a site of its own, or to each of a row of sites."""
        sites = np.asarray(sites)
        return self.ranging(self.points if sites.ndim == 1 else self.points[:, :, None], sites)

    def uniform(self, draw: int = 0) -> Floats:
        """A random number per user for this slot, the same wherever that user is hosted."""
        return own_uniform(self.keys, Purpose.OWN_HANDOVER, self.slot, draw)


Rule = Callable[[HandoverView], Ints]


def outage_slots(scenario: Scenario) -> int:
    """Without service after a handover."""
    return int(scenario.in_slots(scenario.handover_ms) + 0.5)


def nearest(view: HandoverView) -> Ints:
    """Always the nearest site."""
    return view.nearest


class Hysteresis:
    """3GPP's event A3, on the mean path gain: a neighbour is better by a margin, for a while."""

    def __init__(self, world: World) -> None:
        self._scenario = world.scenario
        self._margin = energy.from_decibels(world.scenario.hysteresis_db)
        self._trigger_slots = math.ceil(world.scenario.in_slots(world.scenario.trigger_ms))
        self._beaten_for = np.zeros(len(world.devices), np.int64)

    def __call__(self, view: HandoverView) -> Ints:
        rows = (view.nearest != view.site).nonzero()[0]
        points = view.points.take(rows, axis=1)
        own, other = (
            energy.path_gain(self._scenario, view.ranging(points, sites[rows]))
            for sites in (view.site, view.nearest)
        )
        beaten = np.zeros(len(view.site), bool)
        beaten[rows] = other > own * self._margin
        self._beaten_for = (self._beaten_for + 1) * beaten
        leaving = self._beaten_for > self._trigger_slots
        self._beaten_for[leaving] = 0
        return np.where(leaving, view.nearest, view.site)


class Priced:
    """To a near site where a grant costs less: its price, and the energy of sending there.

    If all who could gain took the cheapest site at once, they would crowd it and come back. So
    only users that were outbid move, each by chance, and they spread over all the better sites.
    """

    def __init__(self, world: World) -> None:
        self._devices = world.devices
        self._distance_counts = world.scenario.savings == "physical" and world.radio is None
        wary = outage_slots(world.scenario) > 0
        self._latest_weight, self._haste = (0.0, _WARY_HASTE) if wary else (_LATEST_WEIGHT, _HASTE)
        assert world.roaming is not None
        self._chosen_near = world.roaming.homes.copy()
        """The site that was nearest when each user chose its own."""

    def __call__(self, view: HandoverView) -> Ints:
        sites, chosen = view.sites, view.site.copy()
        price_mj = sites.usual_mj + self._latest_weight * (sites.latest_mj - sites.usual_mj)
        price_mj[~((sites.servers > 0) & sites.up)] = np.inf
        if len(rows := (view.nearest != self._chosen_near).nonzero()[0]):
            chosen[rows] = self._following(view, rows, price_mj)
        if len(rows := ((view.unmet_mj > 0) & (chosen == view.site)).nonzero()[0]):
            chosen[rows] = self._outbid(view, rows, price_mj)
        settled = (chosen != view.site) | (chosen == view.nearest)
        self._chosen_near[settled] = view.nearest[settled]
        return chosen

    def _following(self, view: HandoverView, rows: Ints, price_mj: Floats) -> Ints:
        """A user on new ground takes the site there, as soon as that is no dearer than its own."""
        sites = np.column_stack([view.nearest[rows], view.site[rows]])
        cost_mj = self._cost_mj(view, rows, sites, price_mj)
        return np.where(cost_mj[:, 0] <= cost_mj[:, 1], sites[:, 0], sites[:, 1])

    def _outbid(self, view: HandoverView, rows: Ints, price_mj: Floats) -> Ints:
        chosen, ground = view.site[rows], view.nearest[rows]
        # A site that cannot serve is dearer than any other.
        own_mj = np.clip(self._cost_mj(view, rows, chosen[:, None], price_mj)[:, 0], 1e-300, 1e300)
        most_mj = np.minimum(own_mj * (1 - _MARGIN), view.unmet_mj[rows])
        scale_mj = np.where(own_mj < 1e300, own_mj, most_mj)
        luck = uniform(self._devices.keys[rows], Purpose.HANDOVER, view.slot)
        enough_mj = luck * scale_mj * (NEAR_SITES / self._haste)
        # Most would stay even if every site were as cheap as the cheapest, and as near as can be.
        cheapest_mj = price_mj[view.ranging.near].min(axis=1)[ground]
        keen = ((most_mj - cheapest_mj) * NEAR_SITES > enough_mj).nonzero()[0]
        rows, near = rows[keen], view.ranging.near[ground[keen]]
        gains_mj = most_mj[keen, None] - self._cost_mj(view, rows, near, price_mj)
        running_mj = np.maximum(gains_mj, 0).cumsum(axis=1)
        which = uniform(self._devices.keys[rows], Purpose.HANDOVER, view.slot, draw=1)
        pick = (running_mj < which[:, None] * running_mj[:, -1:]).sum(axis=1)
        leaving = running_mj[:, -1] > enough_mj[keen]
        chosen[keen[leaving]] = near[leaving, pick[leaving]]
        return chosen

    def _cost_mj(self, view: HandoverView, rows: Ints, sites: Ints, price_mj: Floats) -> Floats:
        """Of a grant at each of a row of sites per user."""
        if not self._distance_counts:
            return price_mj[sites]
        devices, users = self._devices, rows[:, None]
        snr = devices.mean_snr_at(users, view.ranging(view.points.take(users, axis=1), sites))
        link = (devices.power_w[users], energy.rate_bps(devices.scenario, snr))
        with np.errstate(divide="ignore", over="ignore"):
            return price_mj[sites] - energy.saving_mj(np.zeros(1), devices.grant_bits[users], *link)


class _OwnRule:
    """A user's rule, whose faults come out under its name."""

    def __init__(self, spec: str) -> None:
        self._culprit = f"handover rule {public_name(spec)!r}"
        self._rule = instance_of(self._culprit, HANDOVER_RULES.find(spec))

    def __call__(self, view: HandoverView) -> Ints:
        arrays = {name: each for name, each in vars(view).items() if isinstance(each, np.ndarray)}
        guarded: dict[str, Any] = {name: read_only(each) for name, each in arrays.items()}
        with blaming(self._culprit), np.errstate(all="ignore"):
            returned = self._rule(replace(view, sites=copy.deepcopy(view.sites), **guarded))
        sites, count = (
            one_number_per_user(self._culprit, returned, len(view.site)),
            len(view.sites.up),
        )
        known = (sites >= 0) & (sites < count) & (sites == np.floor(sites))
        if len(wrong := (~known).nonzero()[0]):
            raise InputError(
                f"{self._culprit} sent user {view.names[wrong[0]]!r} to site {sites[wrong[0]]:g} "
                f"in slot {view.slot}; sites are numbered from 0 to {count - 1}"
            )
        return sites.astype(np.int64)


HANDOVER_RULES = Registry("handover rule", "whittle_edge.handover_rules")
HANDOVER_RULES.add("nearest", lambda world: nearest)
HANDOVER_RULES.add("hysteresis", Hysteresis)
HANDOVER_RULES.add("priced", Priced)
HANDOVER_RULES.seal()


def make_rule(world: World) -> Rule:
    spec = world.scenario.handover
    rule: Rule = (
        HANDOVER_RULES.find(spec)(world) if spec in HANDOVER_RULES.built_in else _OwnRule(spec)
    )
    return rule
