"""A cell that is stepped from outside, one episode after another."""

import copy
import pickle
from typing import Any, Self

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.base.held import pickled_whole
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView
from whittle_common.model.world import World
from whittle_common.policies.builtin import PRECEDENCE_POLICIES
from whittle_common.policies.registry import NO_BID
from whittle_common.protocol.messages import Counters, Offers
from whittle_common.readers.loading import read_inputs, warned
from whittle_edge.results.result import Result
from whittle_edge.simulation.networks import SimulatedCell
from whittle_edge.training.acting import bids_of

_REWARD = Counters._fields.index("reward")


class Episodes:
    """It may be copied or pickled at any point, and each copy goes on by itself."""

    def __init__(self, scenario: Scenario) -> None:
        if scenario.sites is not None or scenario.hex_sites:
            raise InputError("the environment is one cell, so it takes no sites")
        if scenario.policy in PRECEDENCE_POLICIES:
            raise InputError("the environment grants the highest bids, not in STLW order")
        self._scenario, self._inputs = scenario, read_inputs(scenario)
        self.begin(scenario.seed)
        warned(self._world)

    def begin(self, seed: int) -> None:
        self._world = world = World.build(self._scenario.replace(seed=seed), self._inputs)
        self._cell = SimulatedCell(world, world.sites[0], False, len(world.devices))
        self._fleet = self._cell.fleets[0]

    @property
    def tasks(self) -> TaskView:
        return self._fleet.view(self._cell.auction.prices)

    @property
    def over(self) -> bool:
        return self._fleet.slot >= self._world.slots

    def policy_actions(self) -> Floats:
        offers = self._cell.offers()
        actions = np.full(len(offers.bidding), -1.0)
        # Policies such as edf bid below zero in earnest.
        actions[offers.bidding] = offers.bids - offers.bids.min(initial=0)
        return actions

    def step(self, actions: Floats) -> tuple[Floats, dict[str, Any]]:
        """Each user's reward, and what else there is to tell."""
        if self.over:
            raise InputError("the episode is over; call reset")
        able, asked_hz = self._fleet.able, self.tasks.width_hz
        if actions.shape != able.shape:
            raise InputError(f"an action must have the shape {able.shape}, not {actions.shape}")
        if not (actions[able] < np.inf).all():
            raise InputError("an action holds NaN or infinity for a user that has work")
        bidding = able & (bids_of(actions) != NO_BID)
        width_hz = None if asked_hz is None else asked_hz[bidding]
        before = self._fleet.totals[_REWARD].copy()
        granted = self._cell.settle(Offers(bidding, actions[bidding], width_hz=width_hz))
        info: dict[str, Any] = {"granted": granted, "price": self._cell.auction.price}
        if self.over:
            info["summary"] = Result(self._world, self._cell.accounts()).summary
        return self._fleet.totals[_REWARD] - before, info

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Nothing changes these, and a trace may be large.
        memo |= {id(fixed): fixed for fixed in (self._scenario, self._inputs, self._world.trace)}
        twin: Self = _revived(type(self), copy.deepcopy(vars(self), memo))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """With the code of plug-ins, which another process could not import."""
        return _unpickled, (type(self), pickled_whole(vars(self)))


def _revived(kind: type[Any], state: dict[str, Any]) -> Any:
    episodes = object.__new__(kind)
    vars(episodes).update(state)
    return episodes


def _unpickled(kind: type[Any], state: bytes) -> Any:
    return _revived(kind, pickle.loads(state))
