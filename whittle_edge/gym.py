"""A Gymnasium environment on the simulator's own cores. Importing this registers ENV_ID."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.held import Held
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView
from whittle_common.policies.registry import Bids, make_central
from whittle_edge.training.acting import Act, actions_in, bids_of
from whittle_edge.training.episodes import Episodes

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
_VECTOR_PACKAGES = {"vector", "vec_env"}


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
        self._episodes = Episodes(self.scenario)
        self._seeded, self._has_own_seed = False, "seed" in settings or self.scenario.seed != 0
        users = len(self.tasks.names)
        self.columns = (*COLUMNS, *(c for c in _FURTHER if getattr(self.tasks, c) is not None))
        self.observation_space = Box(-_LARGEST, _LARGEST, (users, len(self.columns)), np.float64)
        # Only the bids' order and signs matter, so larger ones are taken as they are.
        self.action_space = Box(-1.0, 1.0, (users,), np.float64)

    @property
    def tasks(self) -> TaskView:
        """The open slot, as a policy sees it."""
        return self._episodes.tasks

    def policy_bids(self) -> Floats:
        """The action of the scenario's own policy: a baseline, or a teacher."""
        return self._episodes.policy_actions()

    def as_policy(self, act: Act, *, name: str | None = None) -> Callable[[TaskView], Bids]:
        """A function from this environment's observation to its action, as a central policy that
        scores what it did here."""
        columns, row_of = self.columns, {user: row for row, user in enumerate(self.tasks.names)}

        def policy(tasks: TaskView) -> Bids:
            # A station lists its users by name, which need not be the order of a devices file.
            order = np.argsort(
                [row_of.get(user, len(row_of)) for user in tasks.names], kind="stable"
            )
            actions = np.empty(len(order))
            actions[order] = actions_in(act(_observation(tasks, columns)[order]), len(order))
            return bids_of(actions)

        policy.__name__ = name or str(Held.of(act))
        make_central(policy)
        return policy

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """A seed gives the workload of `simulate(seed=...)`. Without one, the first episode has
        the scenario's seed, and later ones follow from it. The members of a vector environment
        that were given no seed at all each draw their own."""
        if seed is None and not self._seeded and (self._has_own_seed or not _called_by_vector()):
            seed = self.scenario.seed
        super().reset(seed=seed)
        self._seeded = True
        self._episodes.begin(int(self.np_random.integers(2**62)) if seed is None else seed)
        return _observation(self.tasks, self.columns), {}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """The episode is truncated after the last slot, whose `info` has the run's `summary`."""
        rewards, info = self._episodes.step(np.asarray(action, np.float64))
        observation = _observation(self.tasks, self.columns)
        return observation, float(rewards.sum()), False, self._episodes.over, info


def _observation(tasks: TaskView, columns: Sequence[str]) -> Floats:
    table = np.column_stack([getattr(tasks, column) for column in columns])
    return np.asarray(np.minimum(table, _LARGEST), np.float64)


def _called_by_vector() -> bool:
    """Neither Gymnasium nor Stable-Baselines3 tells an environment that it is one of many, and a
    lone one owes its caller the scenario's seed."""
    frame = inspect.currentframe()
    while frame is not None:
        if _VECTOR_PACKAGES.intersection(str(frame.f_globals.get("__package__")).split(".")):
            return True
        frame = frame.f_back
    return False


gymnasium.register(ENV_ID, entry_point=f"{__name__}:CellEnv")
