"""Gymnasium environments on the simulator's own cores. Importing this registers their ids."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, Unpack

import numpy as np

from whittle_common.base.arrays import Bools, Floats
from whittle_common.base.errors import InputError
from whittle_common.base.held import Held
from whittle_common.model.keywords import ScenarioKeywords
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView
from whittle_common.policies.registry import Bids
from whittle_edge.results.figures import PERCENTILES
from whittle_edge.tracking.reads import track_plugins
from whittle_edge.training import cell
from whittle_edge.training.acting import Act, declared, traits_like
from whittle_edge.training.cell import COLUMNS
from whittle_edge.training.episodes import Episodes, end_to_end

try:
    import gymnasium
    from gymnasium.spaces import Box
    from gymnasium.utils.seeding import np_random
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space
except ImportError:
    raise ImportError("the environment needs the extra: pip install 'whittle-edge[gym]'") from None

__all__ = ["COLUMNS", "ENV_ID", "VECTOR_ENV_ID", "CellEnv", "CellVectorEnv"]

ENV_ID = "WhittleEdge-v0"
VECTOR_ENV_ID = "WhittleEdgeVector-v0"
"""For `gymnasium.make_vec`, which then gives a `CellVectorEnv`."""

_VECTOR_PACKAGES = {"vector", "vec_env"}
_Info = dict[str, Any]


class _Cells:
    """What one environment and a vector of them have in common."""

    def _set_up(self, scenario: Scenario | None, settings: ScenarioKeywords) -> tuple[Any, Any]:
        """Returns one cell's observation space and action space."""
        track_plugins()
        self.scenario = (scenario or Scenario()).replace(**settings)
        self._has_own_seed = "seed" in settings or self.scenario.seed != 0
        like = traits_like(self.scenario.policy, self.scenario.params)
        self._traits = dataclasses.replace(like, central=True)
        self._episodes = episodes = Episodes(self.scenario, self._traits, settings)
        self.columns = cell.columns_of(episodes.views[0], episodes.on_map)
        users = len(episodes.names)
        observed = Box(-cell.LARGEST, cell.LARGEST, (users, len(self.columns)), np.float64)
        # Only the bids' order and signs matter, so larger ones are taken as they are.
        return observed, Box(-1.0, 1.0, (users,), np.float64)

    def as_policy(self, act: Act, *, name: str | None = None) -> Callable[[TaskView], Bids]:
        """A function from one cell's observation to its action, as a central policy that scores
        what it did here. It keeps the cloud rule of the scenario's policy."""
        if self._episodes.on_map:
            policy = cell.site_policy(act, self.columns, self._episodes.first_view())
        else:
            policy = cell.cell_policy(act, self.columns, self._episodes.names)
        return declared(policy, name or str(Held.of(act)), self._traits)

    def _observations(self) -> Floats:
        tables = [cell.observation(tasks, self.columns) for tasks in self._episodes.views]
        return end_to_end(tables).reshape(*self._episodes.shape, -1)


def _checked(action: Any, shape: Collection[int] | None) -> Floats:
    if (bids := np.asarray(action, np.float64)).shape != shape:
        raise InputError(f"an action must have the shape {shape}, not {bids.shape}")
    return bids


class CellEnv(_Cells, gymnasium.Env[Floats, Floats]):
    """A step is a slot. The action is a bid per user, and a negative bid abstains.

    An observation has a row per user and the `columns`: COLUMNS, then those that weights, a band,
    batteries, a cloud or a map add. A step's reward is undiscounted: weighted by
    `scenario.discount ** slot`, the rewards add up to that of `simulate`.
    """

    @Scenario.as_keywords
    def __init__(
        self,
        scenario: Scenario | None = None,
        render_mode: None = None,
        **settings: Unpack[ScenarioKeywords],
    ) -> None:
        self.observation_space, self.action_space = self._set_up(scenario, settings)
        self._seeded = False

    @property
    def tasks(self) -> TaskView:
        """The open slot, as a policy sees it. On a map, `tasks.cells` has each user's site."""
        return self._episodes.views[0]

    def policy_bids(self) -> Floats:
        """The action of the scenario's own policy: a baseline, or a teacher."""
        return self._episodes.policy_actions().ravel()

    def reset(
        self, *, seed: int | None = None, options: _Info | None = None
    ) -> tuple[Floats, _Info]:
        """A seed gives the workload of `simulate(seed=...)`. Without one, the first episode has
        the scenario's seed, and later ones follow from it. The members of a vector environment
        that were given no seed at all each draw their own."""
        if seed is None and not self._seeded and (self._has_own_seed or not _called_by_vector()):
            seed = self.scenario.seed
        super().reset(seed=seed)
        self._seeded = True
        self._episodes.begin([int(self.np_random.integers(2**62)) if seed is None else seed])
        return self._observations()[0], {}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, _Info]:
        """The episode is truncated after the last slot, whose `info` has the run's `summary`."""
        step = self._episodes.step(_checked(action, self.action_space.shape))
        price = step.price[0] if self._episodes.on_map else step.price.item()
        info: _Info = {"granted": step.granted[0], "price": price}
        if step.summaries:
            info["summary"] = summary = step.summaries[0]
            if _called_by_vector():
                # Gymnasium would put them in arrays of integers, which cannot hold a cell's None.
                summary |= {key: float(summary[key]) for key in PERCENTILES if summary[key]}
        return self._observations()[0], float(step.reward.sum()), False, self._episodes.over, info


class CellVectorEnv(_Cells, VectorEnv[Floats, Floats, Any]):
    """Many `CellEnv`s, stepped as one array. Each gives exactly what it would alone.

    They all end in the same step, and the next step resets them. Where users change sites, or a
    plug-in is not `per_user`, they are stepped one by one.
    """

    @Scenario.as_keywords
    def __init__(
        self,
        num_envs: int,
        scenario: Scenario | None = None,
        render_mode: None = None,
        **settings: Unpack[ScenarioKeywords],
    ) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs must be at least 1, not {num_envs}")
        self.num_envs, self.metadata = num_envs, {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space, self.single_action_space = self._set_up(scenario, settings)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._generators: list[np.random.Generator] = []

    def policy_bids(self) -> Floats:
        """The actions of the scenario's own policy: a baseline, or a teacher."""
        return self._episodes.policy_actions()

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: _Info | None = None
    ) -> tuple[Floats, _Info]:
        """One seed gives the cells that seed, the next, and so on; so does a `seed` setting."""
        if options and not np.all(options.get("reset_mask", True)):
            raise InputError("these cells are one array, so they can only be reset together")
        if seed is None and not self._generators and self._has_own_seed:
            seed = self.scenario.seed
        if isinstance(seed, int | np.integer):
            seed = range(seed, seed + self.num_envs)
        given = [None] * self.num_envs if seed is None else list(seed)
        if len(given) != self.num_envs:
            raise InputError(f"give one seed, or {self.num_envs}, not {len(given)}")
        self._generators = self._generators or [np_random()[0] for _ in given]
        seeds = []
        for number, own in enumerate(given):
            if own is not None:
                self._generators[number] = np_random(int(own))[0]
            seeds.append(int(self._generators[number].integers(2**62) if own is None else own))
        self._episodes.begin(seeds)
        return self._observations(), {}

    def step(self, actions: Floats) -> tuple[Floats, Floats, Bools, Bools, _Info]:
        """`info` has arrays by cell, and after the last slot a `summary` of such arrays."""
        if not self._generators:
            raise InputError("no episode is under way; call reset")
        never = np.zeros(self.num_envs, bool)
        if self._episodes.over:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        step = self._episodes.step(_checked(actions, self.action_space.shape))
        price = step.price if self._episodes.on_map else step.price[:, 0]
        info: _Info = {"granted": step.granted, "price": price}
        if ends := step.summaries:
            info["summary"] = self._masked({k: np.array([s[k] for s in ends]) for k in ends[0]})
        truncated = np.full(self.num_envs, self._episodes.over)
        return self._observations(), step.reward.sum(axis=1), never, truncated, self._masked(info)

    def _masked(self, info: _Info) -> _Info:
        """Gymnasium says beside each key which cells have it."""
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}


def _called_by_vector() -> bool:
    """Neither Gymnasium nor Stable-Baselines3 tells an environment that it is one of many, and a
    lone one owes its caller the scenario's seed."""
    frame = inspect.currentframe()
    while frame is not None:
        if _VECTOR_PACKAGES.intersection(str(frame.f_globals.get("__package__")).split(".")):
            return True
        frame = frame.f_back
    return False


gymnasium.register(ENV_ID, f"{__name__}:CellEnv")
gymnasium.register(
    VECTOR_ENV_ID, f"{__name__}:CellEnv", vector_entry_point=f"{__name__}:CellVectorEnv"
)
