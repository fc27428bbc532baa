"""Runs that are stepped from outside, one episode after another."""

import copy
import dataclasses
import functools
import pickle
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from whittle_common.base.arrays import Bools, Floats
from whittle_common.base.errors import InputError
from whittle_common.base.held import Held, pickled_whole
from whittle_common.model.options import Option, options_in
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView
from whittle_common.model.world import World
from whittle_common.policies.registry import POLICIES, Traits, traits_of, with_traits
from whittle_common.protocol.messages import Counters, Offers
from whittle_common.readers.loading import read_inputs, warned
from whittle_edge.results.result import Result
from whittle_edge.simulation import side_by_side
from whittle_edge.simulation.networks import Network
from whittle_edge.simulation.shortcuts import can_run_side_by_side
from whittle_edge.simulation.trials import warn_of_own_parts

_REWARD = Counters._fields.index("reward")


class Step(NamedTuple):
    """What a slot brought. Each array has a row per run and a column per user."""

    reward: Floats
    granted: Bools
    price: Floats
    """At the user's site. Without a map it has one value per run."""
    summaries: list[dict[str, Any]]
    """Empty until the last slot."""


class Episodes:
    """Runs of one scenario on several seeds, as one array where the scenario allows it.

    An agent with these `traits` bids in them, and the scenario's policy only advises. It may be
    copied or pickled at any point, and each copy goes on by itself.
    """

    def __init__(self, scenario: Scenario, traits: Traits, named: Collection[str]) -> None:
        if traits.needs_stlw_order or traits_of(scenario.policy).needs_stlw_order:
            raise InputError("the environment grants the highest bids, not in STLW order")
        self._inputs = read_inputs(scenario)
        world = World.build(scenario, self._inputs)
        scenario.warn_of_ignored(named, self._inputs)
        warn_of_own_parts(scenario)
        self.names, self.on_map = warned(world).devices.names, world.map is not None
        self._scenario = scenario.replace(policy=_advising(world, traits))
        self.begin([scenario.seed])

    def begin(self, seeds: Sequence[int]) -> None:
        worlds = [World.build(self._scenario.replace(seed=seed), self._inputs) for seed in seeds]
        self._worlds, self.shape = worlds, (len(worlds), len(self.names))
        if len(worlds) > 1 and can_run_side_by_side(worlds[0]):
            worlds = [side_by_side.joined(worlds)]
        self._networks = [Network(world) for world in worlds]
        self._views: list[TaskView] = []

    @property
    def views(self) -> list[TaskView]:
        """The open slot. Laid end to end, these have the users of each run in turn."""
        self._views = self._views or [network.view() for network in self._networks]
        return self._views

    def first_view(self) -> TaskView:
        """The first slot of the first run, which has gone on since."""
        return Network(self._worlds[0]).view()

    @property
    def over(self) -> bool:
        return self._networks[0].fleets[0].slot >= self._worlds[0].slots

    def policy_actions(self) -> Floats:
        offers = Offers.join([network.offers() for network in self._networks])
        bids, bidding = np.zeros(self.shape), offers.bidding.reshape(self.shape)
        bids[bidding] = offers.bids
        # Policies such as edf bid below zero in earnest.
        return np.where(bidding, bids - bids.min(axis=1, initial=0, keepdims=True), -1.0)

    def step(self, actions: Floats) -> Step:
        """`actions` has this object's `shape`."""
        if self.over:
            raise InputError("the episode is over; call reset")
        each = zip(self._networks, self.views, actions.reshape(len(self.views), -1), strict=True)
        offers = [_offers(*own) for own in each]
        parts = zip(*map(self._settled, self._networks, self.views, offers), strict=True)
        reward, granted, price = (end_to_end(part).reshape(self.shape[0], -1) for part in parts)
        self._views = []
        return Step(reward, granted, price, self._summaries() if self.over else [])

    def _settled(
        self, network: Network, tasks: TaskView, offers: Offers
    ) -> tuple[NDArray[Any], ...]:
        [fleet] = network.fleets
        before = fleet.totals[_REWARD].copy()
        cells = tasks.cells.copy() if self.on_map and tasks.cells is not None else None
        granted = network.settle(offers)
        price = np.atleast_1d(network.auction.prices[..., -1])
        if self.on_map:
            price = price[np.zeros(len(granted), np.int64) if cells is None else cells]
        return fleet.totals[_REWARD] - before, granted, price

    def _summaries(self) -> list[dict[str, Any]]:
        if len(self._networks) < len(self._worlds):
            results = side_by_side.results(self._networks[0], self._worlds)
        else:
            results = list(map(Result, self._worlds, map(Network.outcomes, self._networks)))
        return [result.summary for result in results]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Nothing changes these, and a trace may be large.
        fixed = (self._scenario, self._inputs, *(world.trace for world in self._worlds))
        memo |= {id(each): each for each in fixed}
        twin: Self = _revived(type(self), copy.deepcopy(vars(self) | {"_views": []}, memo))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """With the code of plug-ins, which another process could not import."""
        return _unpickled, (type(self), pickled_whole(vars(self) | {"_views": []}))


def end_to_end(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """One part needs no copy."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _advising(world: World, agent: Traits) -> str:
    """The scenario's policy, with those of the agent's traits that bear on this world."""
    spec, options = world.scenario.policy, options_in(world)
    traits = own = traits_of(spec)
    if Option.CLOUD in options:
        traits = dataclasses.replace(traits, cloud=agent.cloud)
    if options & {Option.PRICE_HANDOVER, Option.OWN_HANDOVER}:
        per_user = own.per_user and not agent.central
        traits = dataclasses.replace(
            traits, bid_unit=agent.bid_unit, central=agent.central, per_user=per_user
        )
    if traits == own:
        return spec
    item = POLICIES.find(spec)
    # Whichever it is, the user's own object stays unmarked.
    stand_in = (
        type(item.__name__, (item,), {}) if isinstance(item, type) else functools.partial(item)
    )
    return Held.of(with_traits(stand_in, traits), str(spec))


def _offers(network: Network, tasks: TaskView, actions: Floats) -> Offers:
    able = network.fleets[0].able
    bidding = able & ~(actions < 0)
    rows = bidding.nonzero()[0]
    bids = actions.take(rows)
    if not np.isfinite(bids).all():
        raise InputError("an action holds NaN or infinity for a user that has work")
    return Offers(bidding, bids, width_hz=None if tasks.width_hz is None else tasks.width_hz[rows])


def _revived(kind: type[Any], state: dict[str, Any]) -> Any:
    episodes = object.__new__(kind)
    vars(episodes).update(state)
    return episodes


def _unpickled(kind: type[Any], state: bytes) -> Any:
    return _revived(kind, pickle.loads(state))
