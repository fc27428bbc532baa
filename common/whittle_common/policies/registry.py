"""What a policy is: its name, and the traits that it declares."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast, get_args

import numpy as np

from whittle_common.base.arrays import Bools, Floats
from whittle_common.base.errors import InputError, suggestion
from whittle_common.base.held import FILE_MODULE_PREFIX, NAME_MARK
from whittle_common.plugins.loading import Registry

Bids = Floats
NO_BID = -np.inf
"""What a policy returns for a user that abstains."""

POLICIES = Registry("policy", "whittle_edge.policies")

BidUnit = Literal["mj", "chance", "rank"]
Order = Literal["bid", "stlw", "stlw-feasible"]
CloudRule = Callable[..., Bools]

_OPEN_NAMES = ("local", "random", "lyapunov")
"""Users' policies had these names before they were built in, and keep them. One in a file goes by
FILE.py:NAME, so it leaves the built-in where it is."""
_TRAITS_MARK = "plugin_traits"
_Policy = TypeVar("_Policy", bound=Callable[..., object])


@dataclasses.dataclass(frozen=True)
class Traits:
    """All that other code may know of a policy, apart from its bids. See `policy`."""

    bid_unit: BidUnit = "mj"
    order: Order = "bid"
    plans_in_seconds: bool = False
    cloud: CloudRule | None = None
    """None for the default: a task goes where its Whittle index is above the cloud's price."""
    per_user: bool = False
    central: bool = False

    def __post_init__(self) -> None:
        for name, allowed in (("bid_unit", get_args(BidUnit)), ("order", get_args(Order))):
            if (given := getattr(self, name)) not in allowed:
                raise InputError(f"{name} must be one of {', '.join(allowed)}, not {given!r}")
        if not (self.cloud is None or callable(self.cloud)):
            raise InputError("cloud must be a function of the tasks, or a built-in policy's name")
        if self.per_user and self.central:
            raise InputError("a policy is central or per_user, not both")

    @property
    def needs_stlw_order(self) -> bool:
        """Its users report slack and work beside the bid, so one number does not decide."""
        return self.order != "bid"


def policy(
    name: str,
    *,
    central: bool = False,
    per_user: bool = False,
    like: str | None = None,
    cloud: CloudRule | str | None = None,
    bid_unit: BidUnit | None = None,
    order: Order | None = None,
    plans_in_seconds: bool | None = None,
) -> Callable[[_Policy], _Policy]:
    """Register a function of a TaskView, or a class whose instances are one, under a name.

    Args:
        central: It may look across users. The station runs it, on its whole cell.
        per_user: A user's bid depends on its own row alone, and nothing is kept between calls.
            The simulator may then bid for many cells and seeds at once, and skip idle slots.
        like: A built-in policy, which gives the four traits below unless they are named too.
        cloud: `cloud(tasks)` says for each user whether it buys the cloud if it gets no grant.
            A built-in policy's name stands for its rule.
        bid_unit: What bids and prices mean to a handover rule: millijoules, a chance of
            completing the task, or only a rank.
        order: Whether the station grants the highest bids, or follows STLW's precedence.
        plans_in_seconds: An application's real work bids by its deadlines in seconds, as under
            `finish`, and does not call this function.
    """
    if not isinstance(name, str):
        raise InputError('give the policy a name, as in @policy("mine")')
    named = {"bid_unit": bid_unit, "order": order, "plans_in_seconds": plans_in_seconds}
    given: dict[str, Any] = {trait: value for trait, value in named.items() if value is not None}
    if cloud is not None:
        given["cloud"] = _built_in_traits(cloud).cloud if isinstance(cloud, str) else cloud
    base = Traits() if like is None else _built_in_traits(like)
    traits = dataclasses.replace(base, central=bool(central), per_user=bool(per_user), **given)

    def register(item: _Policy) -> _Policy:
        item = with_traits(item, traits, name)
        if name in _OPEN_NAMES and name in POLICIES.built_in:
            if str(getattr(item, "__module__", "")).startswith(FILE_MODULE_PREFIX):
                return item
            POLICIES.built_in = tuple(each for each in POLICIES.built_in if each != name)
        POLICIES.add(name, item)
        return item

    return register


def with_traits(item: _Policy, traits: Traits, name: str | None = None) -> _Policy:
    """Mark a policy. One that is marked already keeps its marks, and a stand-in gets these."""
    marked: Any = item
    if _TRAITS_MARK in getattr(item, "__dict__", {_TRAITS_MARK}) or hasattr(item, "__self__"):
        if isinstance(item, type):
            marked = type(item.__name__, (item,), {"__module__": item.__module__})
        else:
            marked = functools.update_wrapper(functools.partial(item), item, updated=())
            del marked.__wrapped__
    try:
        setattr(marked, _TRAITS_MARK, traits)
    except AttributeError:
        return cast("_Policy", with_traits(functools.partial(item), traits, name))
    if name is not None:
        setattr(marked, NAME_MARK, name)
    return cast("_Policy", marked)


def traits_of(policy: str | Callable[..., object]) -> Traits:
    """Of a scenario's `policy`, or of the function or class itself."""
    item = POLICIES.find(policy) if isinstance(policy, str) else policy
    if isinstance(item, functools.partial) and not hasattr(item, _TRAITS_MARK):
        return traits_of(item.func)
    traits = getattr(item, _TRAITS_MARK, None)
    return traits if isinstance(traits, Traits) else Traits()


def _built_in_traits(name: str) -> Traits:
    if name not in POLICIES.built_in:
        raise InputError(f"{name!r} is no built-in policy; {suggestion(name, POLICIES.built_in)}")
    return traits_of(name)


def cloud_rule_owner(spec: str) -> str:
    """The policy in which an agent finds this one's cloud rule; empty for the default rule."""
    if (rule := traits_of(spec).cloud) is None:
        return ""
    sharing = (name for name in POLICIES.built_in if traits_of(name).cloud is rule)
    return next(sharing, POLICIES.announced(spec))
