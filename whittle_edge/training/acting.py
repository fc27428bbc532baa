"""What an action means, in an environment and in a policy alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.base.held import Held
from whittle_common.model.tasks import TaskView
from whittle_common.policies.registry import NO_BID, Bids
from whittle_edge.training.features import observe

Act = Callable[[Any], Any]


def bids_of(actions: Floats) -> Bids:
    """An action is a bid, but a negative one abstains. A NaN stays, for the caller to refuse."""
    return np.where(actions < 0, NO_BID, actions)


def as_policy(
    act: Act, *, name: str | None = None, batched: bool = True
) -> Callable[[TaskView], Bids]:
    """A function trained in `whittle_edge.zoo`, as a policy that scores what it did there.

    `act` takes a row of observations per user and returns an action for each; or, unless `batched`,
    one user's observation, and returns its action.
    """

    def policy(tasks: TaskView) -> Bids:
        observations = observe(tasks)
        returned = act(observations) if batched else [act(row) for row in observations]
        return bids_of(actions_in(returned, len(observations)))

    policy.__name__ = name or str(Held.of(act))
    return policy


def actions_in(returned: Any, users: int) -> Floats:
    try:
        actions = np.asarray(returned, np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"actions must be an array of numbers: {error}") from error
    if actions.shape not in ((users,), (users, 1)):
        raise InputError(f"there must be an action per user, shape ({users},), not {actions.shape}")
    return actions.reshape(users)
