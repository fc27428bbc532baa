"""What a policy is, and how it gets its name."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.plugins import Registry

Bids = Floats
NO_BID = -np.inf
"""What a policy returns for a user that abstains."""

POLICIES = Registry("policy", "whittle_edge.policies")

_Bidder = TypeVar("_Bidder", bound=Callable[..., object])


def policy(name: str) -> Callable[[_Bidder], _Bidder]:
    """Register a function of a TaskView, or a class whose instances are one, under a name."""

    def register(bidder: _Bidder) -> _Bidder:
        POLICIES.add(name, bidder)
        return bidder

    return register
