"""A PettingZoo environment on the simulator's own cores, in which each user is an agent."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Unpack

import numpy as np

from whittle_common.base.errors import InputError, WhittleEdgeWarning
from whittle_common.model.keywords import ScenarioKeywords
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView
from whittle_common.policies.registry import Bids, traits_of, with_traits
from whittle_edge.tracking.reads import track_plugins
from whittle_edge.training.acting import Act, actions_in, as_policy, traits_like
from whittle_edge.training.episodes import Episodes
from whittle_edge.training.features import FEATURES, Observations, observe

try:
    from gymnasium.spaces import Box
    from pettingzoo import ParallelEnv
except ImportError:
    raise ImportError("the environment needs the extra: pip install 'whittle-edge[gym]'") from None

__all__ = ["FEATURES", "UsersEnv", "parallel_env"]

ByUser = dict[str, Any]


class UsersEnv(ParallelEnv):  # type: ignore[misc]
    """A step is a slot. A user observes the FEATURES and acts with a bid; a negative one abstains.

    Its reward is its own saving less its own penalty, in mJ and undiscounted; with `shared_reward`,
    the mean of all users'. `as_policy` turns what was trained here into a policy.

    The scenario's `policy` only supplies `policy_actions`. Users go to a cloud by the default rule,
    or by that of the policy `like`.
    """

    metadata: ClassVar[dict[str, Any]] = {"name": "whittle_edge_v0", "render_modes": []}

    @Scenario.as_keywords
    def __init__(
        self,
        scenario: Scenario | None = None,
        *,
        shared_reward: bool = False,
        like: str | Callable[..., Any] | None = None,
        render_mode: None = None,
        **settings: Unpack[ScenarioKeywords],
    ) -> None:
        track_plugins()
        self.scenario = (scenario or Scenario()).replace(**settings)
        self.render_mode, self._shared_reward = render_mode, shared_reward
        self._traits = traits_like(like, self.scenario.params)
        self._episodes = Episodes(self.scenario, self._traits, settings)
        has_cloud = self.scenario.cloud_price_mj is not None
        if has_cloud and like is None and traits_of(self.scenario.policy).cloud is not None:
            warnings.warn(
                f"users go to the cloud by the default rule, as under as_policy; for the rule of "
                f"{self.scenario.policy}, give like={str(self.scenario.policy)!r} to both",
                WhittleEdgeWarning,
                stacklevel=2,
            )
        self._first_seed = self.scenario.seed if "seed" in settings or self.scenario.seed else None
        self._seeds: np.random.Generator | None = None
        self.possible_agents = list(self.tasks.names)
        self.agents: list[str] = []
        observed = Box(-1, 1, (len(FEATURES),), np.float32)
        self.observation_spaces = dict.fromkeys(self.possible_agents, observed)
        # Only the bids' order and signs matter, so larger ones are taken as they are.
        self.action_spaces = {user: Box(-1, 1, (1,), np.float32) for user in self.possible_agents}
        self.state_space = Box(-1, 1, (len(self.possible_agents), len(FEATURES)), np.float32)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    @property
    def tasks(self) -> TaskView:
        """The open slot, as a policy sees it."""
        return self._episodes.views[0]

    def state(self) -> Observations:
        """Every user's observation, a row each."""
        return observe(self.tasks)

    def policy_actions(self) -> ByUser:
        """Those of the scenario's own policy: a baseline, or a teacher."""
        return self._by_user(self._episodes.policy_actions().T)

    def as_policy(self, act: Act, **options: Any) -> Callable[[TaskView], Bids]:
        """`whittle_edge.as_policy`, with this environment's `like` and its parameters."""
        return as_policy(act, like=with_traits(lambda tasks: None, self._traits), **options)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByUser, ByUser]:
        """A seed gives the workload of `simulate(seed=...)`, and later episodes follow from it."""
        if seed is None and self._seeds is None:
            seed = self._first_seed
        if seed is not None or self._seeds is None:
            self._seeds = np.random.default_rng(seed)
        self._episodes.begin([int(self._seeds.integers(2**62)) if seed is None else seed])
        self.agents = list(self.possible_agents)
        return self._by_user(self.state()), {user: {} for user in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[ByUser, ByUser, ByUser, ByUser, ByUser]:
        """All users are truncated after the last slot, and each `info` then has the `summary`."""
        if not self.agents:
            raise InputError("no episode is under way; call reset")
        if strays := actions.keys() ^ self.agents:
            user = min(map(str, strays))
            fault = "has none" if user in self.agents else "is no user"
            raise InputError(f"there must be an action per user, but {user!r} {fault}")
        listed = [np.squeeze(actions[user]) for user in self.agents]
        step = self._episodes.step(actions_in(listed, len(listed)))
        rewards, prices = step.reward[0], np.broadcast_to(step.price[0], len(listed))
        if self._shared_reward:
            rewards = np.full(len(rewards), rewards.mean())
        at_end = {"summary": step.summaries[0]} if step.summaries else {}
        infos = [
            {"granted": granted, "price": price, **at_end}
            for granted, price in zip(step.granted[0].tolist(), prices.tolist(), strict=True)
        ]
        over = self._episodes.over
        if over:
            self.agents = []
        return (
            self._by_user(self.state()),
            self._by_user(rewards.tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, over),
            self._by_user(infos),
        )

    def _by_user(self, values: Any) -> ByUser:
        return dict(zip(self.possible_agents, values, strict=True))


parallel_env = UsersEnv
"""The name that PettingZoo's own environments have."""
