"""What a chunk costs a task in a slot, when servers and hertz have prices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.tasks import MISS, Penalty, weighted
from whittle_common.model.uplink import Batches
from whittle_common.model.world import World
from whittle_common.policies.penalties import penalty_of
from whittle_edge.bounds.windows import Windows


@dataclass(frozen=True)
class Objective:
    """What is summed over a run."""

    penalty: Penalty
    discount: float
    is_reward: bool
    """Otherwise savings, fees and weights count for nothing."""

    @classmethod
    def reward(cls, world: World) -> "Objective":
        scenario = world.scenario
        return cls(penalty_of(scenario), scenario.discount, True)

    @classmethod
    def misses(cls) -> "Objective":
        """Minus one for each."""
        return cls(MISS, 1.0, False)

    def cost(self, windows: Windows, task: Ints, unfinished: Ints) -> Floats:
        """Of ending with so much left. A task that the run's end cuts costs nothing."""
        tasks, deadline = windows.tasks, windows.tasks.deadline[task]
        weight = tasks.weight[task] if self.is_reward and tasks.weight is not None else None
        counted = self.discount**deadline * (deadline < windows.world.slots)
        return weighted(counted * self.penalty(unfinished), weight)


class Prices(NamedTuple):
    """Site after site, a number per slot."""

    server: Floats
    rent_mj: Floats | None
    """Per hertz, before discounting."""


class Demand(NamedTuple):
    """What tasks do at some prices: their value to each site, and what they want of each slot."""

    value: Floats
    servers: Floats
    hertz: Floats


class Quoted(NamedTuple):
    cost: Floats
    """The price less the saving; infinite where no chunk can be sent."""
    at_edge: Bools | None
    """Where that is a grant's cost, not the cloud's. None without a cloud."""
    width_hz: Floats | None


class Market:
    """Pairs of a task and a slot, in arrays of any one shape."""

    def __init__(
        self, windows: Windows, objective: Objective, task: Ints, slot: Ints, open_: Bools
    ) -> None:
        world, scenario = windows.world, windows.world.scenario
        site = windows.site_at(task, slot)
        self.index = site * world.slots + slot
        self._size = len(world.sites) * world.slots
        self._whole_mj, self._links = windows.links(task, slot)
        self._weight = objective.discount**slot * objective.is_reward
        self._band_hz = scenario.band_hz
        widest = self._links.batches(scenario.band_hz)
        self.subtasks = widest.subtasks
        """The most that a chunk finishes."""
        servers = np.array([each.servers for each in world.sites])[site]
        open_ = open_ & (widest.subtasks > 0)
        self._closed = np.where(open_ & (servers > 0), 0.0, np.inf)
        self._gross = self._closed - self._weight * self._most_saved_mj(widest)
        self._share_hz = None if self._band_hz is None else self._band_hz / np.maximum(servers, 1)
        self._cloud: Floats | None = None
        if scenario.cloud_price_mj is not None:
            batches = self._links.batches(self._share_hz)
            cost = self._weight * (scenario.cloud_price_mj - batches.saving_mj(self._whole_mj))
            can_wait = windows.tasks.deadline[task] - slot + 1 > scenario.cloud_delay_slots
            self._cloud = np.where(open_ & can_wait & (batches.subtasks > 0), cost, np.inf)

    def quote(self, prices: Prices) -> Quoted:
        cost, width_hz = prices.server.take(self.index), None
        if prices.rent_mj is None:
            cost += self._gross
        else:
            net_mj, width_hz = self._rented(prices.rent_mj.take(self.index))
            cost += self._closed - self._weight * net_mj
        if self._cloud is None:
            return Quoted(cost, None, width_hz)
        return Quoted(np.minimum(cost, self._cloud), cost < self._cloud, width_hz)

    def wanted(self, quoted: Quoted, where: Ints | tuple[Ints, Ints], share: Floats) -> Floats:
        """Two rows, servers and hertz, if these pairs each buy so much of a chunk."""
        index = self.index[where]
        if quoted.at_edge is not None:
            share = share * quoted.at_edge[where]
        wanted = np.zeros((2, self._size))
        wanted[0] = np.bincount(index, share, self._size)
        if quoted.width_hz is not None:
            wanted[1] = np.bincount(index, share * quoted.width_hz[where], self._size)
        return wanted

    def fair_rents_mj(self) -> Floats:
        """Near the rent at which each pair that can send would ask for an equal share."""
        assert self._share_hz is not None
        surcharge_mj = self._links.batches(self._share_hz).subtask_mj * self._links.speedup
        return np.asarray((surcharge_mj / self._share_hz)[self._closed == 0])

    def _most_saved_mj(self, batches: Batches) -> Floats:
        """A narrow band can cut a chunk, which is a gain if the chunk loses energy."""
        saving_mj = batches.saving_mj(self._whole_mj)
        if self._band_hz and self._links.scenario.limits_uplink:
            return np.maximum(saving_mj, batches.at_most(np.array(1)).saving_mj(self._whole_mj))
        return saving_mj

    def _rented(self, rent_mj: Floats) -> tuple[Floats, Floats]:
        """The most that saving less rent can be, and the width that gives it."""
        assert self._band_hz is not None

        def best(subtasks: Ints) -> tuple[Floats, Floats]:
            part = subtasks / self._links.speedup
            width_hz = self._links.cheapest_width_hz(rent_mj / part, self._band_hz or 0)
            surcharge_mj = self._links.batches(width_hz).surcharge_mj
            return part * (self._whole_mj - surcharge_mj) - rent_mj * width_hz, width_hz

        net_mj, width_hz = best(np.maximum(self.subtasks, 1))
        if self._links.scenario.limits_uplink:
            # At any one width the saving is in proportion to the chunk, so an extreme one is best.
            least_mj, least_hz = best(np.ones_like(self.subtasks))
            return np.maximum(net_mj, least_mj), np.where(least_mj > net_mj, least_hz, width_hz)
        return net_mj, width_hz
