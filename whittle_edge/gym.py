"""A Gymnasium environment on the simulator's own cores. Importing this registers ENV_ID."""

from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView
from whittle_common.model.world import World
from whittle_common.policies.builtin import PRECEDENCE_POLICIES
from whittle_common.protocol.messages import Counters, Offers
from whittle_common.readers.loading import read_inputs
from whittle_edge.results.result import Result
from whittle_edge.simulator import SimulatedCell

try:
    import gymnasium
    from gymnasium.spaces import Box
except ImportError:
    raise ImportError("the environment needs the extra: pip install 'whittle-edge[gym]'") from None

__all__ = ["COLUMNS", "ENV_ID", "CellEnv"]

ENV_ID = "WhittleEdge-v0"
COLUMNS = ("slots_left", "subtasks_left", "speedup", "saving_mj")
_FURTHER = ("weight", "width_hz", "charge_mj", "local_mj", "cloud_price_mj", "cloud_slots")
_LARGEST = 1e300
_REWARD = Counters._fields.index("reward")


class CellEnv(gymnasium.Env[Floats, Floats]):
    """A step is a slot. The action is a bid per user, and a negative bid abstains.

    An observation has a row per user and the `columns`: COLUMNS, then those that weights, a band,
    batteries or a cloud add. A step's reward is undiscounted: weighted by
    `scenario.discount ** slot`, the rewards add up to that of `simulate`.
    """

    def __init__(
        self, scenario: Scenario | None = None, render_mode: None = None, **settings: Any
    ) -> None:
        self.scenario = (scenario or Scenario()).replace(**settings)
        if self.scenario.sites is not None or self.scenario.hex_sites:
            raise InputError("the environment is one cell, so it takes no sites")
        if self.scenario.policy in PRECEDENCE_POLICIES:
            raise InputError("the environment grants the highest bids, not in STLW order")
        self._inputs = read_inputs(self.scenario)
        self._seeded = False
        self._begin(self.scenario.seed)
        users = len(self._world.devices)
        self.columns = (*COLUMNS, *(c for c in _FURTHER if getattr(self.tasks, c) is not None))
        self.observation_space = Box(-_LARGEST, _LARGEST, (users, len(self.columns)), np.float64)
        # Only the bids' order and signs matter, so larger ones are taken as they are.
        self.action_space = Box(-1.0, 1.0, (users,), np.float64)

    @property
    def tasks(self) -> TaskView:
        """The open slot, as a policy sees it."""
        return self._fleet.view(self._cell.auction.prices)

    def policy_bids(self) -> Floats:
        """The action of the scenario's own policy: a baseline, or a teacher."""
        offers = self._cell.offers()
        bids = np.full(len(offers.bidding), -1.0)
        # Policies such as edf bid below zero in earnest.
        bids[offers.bidding] = offers.bids - offers.bids.min(initial=0)
        return bids

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """A seed gives the workload of `simulate(seed=...)`. Without one, the first episode has
        the scenario's seed, and later ones follow from it."""
        if seed is None and not self._seeded:
            seed = self.scenario.seed
        super().reset(seed=seed)
        self._seeded = True
        self._begin(int(self.np_random.integers(2**62)) if seed is None else seed)
        return self._observation(), {}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """The episode is truncated after the last slot, whose `info` has the run's `summary`."""
        if self._fleet.slot >= self._world.slots:
            raise InputError("the episode is over; call reset")
        bids, able = np.asarray(action, np.float64), self._fleet.able
        if bids.shape != able.shape:
            raise InputError(f"an action must have the shape {able.shape}, not {bids.shape}")
        if not (bids[able] < np.inf).all():
            raise InputError("an action holds NaN or infinity for a user that has work")
        bidding = able & (bids >= 0)
        before = self._fleet.account().totals[_REWARD].copy()
        asked_hz = self.tasks.width_hz
        width_hz = None if asked_hz is None else asked_hz[bidding]
        granted = self._cell.settle(Offers(bidding, bids[bidding], width_hz=width_hz))
        reward = float((self._fleet.account().totals[_REWARD] - before).sum())
        info: dict[str, Any] = {"granted": granted, "price": self._cell.auction.price}
        over = self._fleet.slot == self._world.slots
        if over:
            info["summary"] = Result(self._world, self._cell.accounts()).summary
        return self._observation(), reward, False, over, info

    def _begin(self, seed: int) -> None:
        self._world = world = World.build(self.scenario.replace(seed=seed), self._inputs)
        self._cell = SimulatedCell(world, world.sites[0], False, len(world.devices))
        self._fleet = self._cell.fleets[0]

    def _observation(self) -> Floats:
        tasks = self.tasks
        table = np.column_stack([getattr(tasks, column) for column in self.columns])
        return np.asarray(np.minimum(table, _LARGEST), np.float64)


gymnasium.register(ENV_ID, entry_point=f"{__name__}:CellEnv")
