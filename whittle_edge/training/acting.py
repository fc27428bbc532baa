"""What an action means, in an environment and in a policy alike."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.base.held import Held
from whittle_common.model.tasks import TaskView
from whittle_common.policies.parameters import arguments_for, parameters_of
from whittle_common.policies.registry import NO_BID, Bids, Traits, traits_of, with_traits
from whittle_edge.training.features import observe

Act = Callable[[Any], Any]


def bids_of(actions: Floats) -> Bids:
    """An action is a bid, but a negative one abstains. A NaN stays, for the caller to refuse."""
    return np.where(actions < 0, NO_BID, actions)


def as_policy(
    act: Act,
    *,
    name: str | None = None,
    batched: bool = True,
    like: str | Callable[..., Any] | None = None,
    per_user: bool = False,
) -> Callable[[TaskView], Bids]:
    """A function trained in `whittle_edge.zoo`, as a policy that scores what it did there.

    Args:
        act: Takes a row of observations per user, and returns an action for each.
        batched: If False, `act` takes one user's observation, and returns its action.
        like: As given to the environment: the policy whose cloud rule the agent follows.
        per_user: As in `policy`. It makes maps and comparisons much quicker.
    """

    def policy(tasks: TaskView) -> Bids:
        observations = observe(tasks)
        returned = act(observations) if batched else [act(row) for row in observations]
        return bids_of(actions_in(returned, len(observations)))

    return declared(
        policy, name or str(Held.of(act)), replace(traits_like(like), per_user=per_user)
    )


def declared(policy: Callable[..., Bids], name: str, traits: Traits) -> Callable[..., Bids]:
    policy.__name__ = name
    return with_traits(policy, traits)


def traits_like(
    like: str | Callable[..., Any] | None, params: Iterable[tuple[str, str]] = ()
) -> Traits:
    """What an agent takes over from a policy. Its cloud rule keeps the parameters that it had."""
    traits = Traits() if like is None else traits_of(like)
    rule = traits.cloud
    if rule is not None and (own := [pair for pair in params if pair[0] in parameters_of(rule)]):
        rule = partial(rule, **arguments_for("the cloud rule", rule, own))
    return Traits(bid_unit=traits.bid_unit, order=traits.order, cloud=rule)


def actions_in(returned: Any, users: int) -> Floats:
    try:
        actions = np.asarray(returned, np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"actions must be an array of numbers: {error}") from error
    if actions.shape not in ((users,), (users, 1)):
        raise InputError(f"there must be an action per user, shape ({users},), not {actions.shape}")
    return actions.reshape(users)
