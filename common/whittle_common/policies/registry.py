"""What a policy is, and how it gets its name."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.base.held import NAME_MARK
from whittle_common.plugins.loading import Registry

Bids = Floats
NO_BID = -np.inf
"""What a policy returns for a user that abstains."""

POLICIES = Registry("policy", "whittle_edge.policies")

_CENTRAL = "plugin_is_central"
_Bidder = TypeVar("_Bidder", bound=Callable[..., object])


def policy(name: str, *, central: bool = False) -> Callable[[_Bidder], _Bidder]:
    """Register a function of a TaskView, or a class whose instances are one, under a name.

    A `central` policy may look across users: the station runs it, on its whole cell.
    """
    if not isinstance(name, str):
        raise InputError('give the policy a name, as in @policy("mine")')

    def register(bidder: _Bidder) -> _Bidder:
        POLICIES.add(name, bidder)
        try:
            setattr(bidder, NAME_MARK, name)
            setattr(bidder, _CENTRAL, bool(central))
        except AttributeError:
            if central:
                raise InputError(f"to make {name!r} central, wrap it in a function") from None
        return bidder

    return register


def make_central(bidder: object) -> None:
    setattr(bidder, _CENTRAL, True)


def is_central(bidder: object) -> bool:
    if isinstance(bidder, functools.partial) and not hasattr(bidder, _CENTRAL):
        return is_central(bidder.func)
    return getattr(bidder, _CENTRAL, False) is True
