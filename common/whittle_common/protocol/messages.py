"""What the two cores say to each other. proto/whittle_edge.proto is the same on the wire."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.scenario import Scenario
from whittle_common.policies.penalties import PENALTIES
from whittle_common.policies.registry import POLICIES, cloud_rule_owner, traits_of
from whittle_common.policies.states import State


@dataclass(frozen=True, slots=True)
class Rules:
    """The policy and its parameters, which an agent learns on joining."""

    policy: str
    penalty: str
    alpha: float
    discount: float
    params: tuple[tuple[str, str], ...] = ()
    central: bool = False
    """The station runs the policy, and users send their state in place of bids."""
    servers: int | None = None
    bid_unit: str = ""
    """What the policy's bids are measured in, if it says."""
    cloud_rule: str = ""
    """The policy whose rule says who goes to the cloud."""

    @classmethod
    def of(cls, scenario: Scenario, servers: int | None = None) -> "Rules":
        traits = traits_of(scenario.policy)
        return cls(
            policy=POLICIES.announced(scenario.policy),
            penalty=PENALTIES.announced(scenario.penalty),
            alpha=scenario.alpha,
            discount=scenario.discount,
            params=scenario.params,
            central=traits.central,
            servers=servers,
            bid_unit=traits.bid_unit,
            cloud_rule=cloud_rule_owner(scenario.policy),
        )


@dataclass(frozen=True, slots=True)
class BandTerms:
    """A shared band in one slot. The arrays have a value per cell."""

    band_hz: float
    share_hz: Floats
    """W / M."""
    rent_mj: Floats | None
    """Per hertz. None if every granted user gets an equal share."""

    def of(self, cells: Ints | None) -> "BandTerms":
        """With a value per user."""
        if cells is None:
            return self
        rent_mj = None if self.rent_mj is None else self.rent_mj[cells]
        return BandTerms(self.band_hz, self.share_hz[cells], rent_mj)


@dataclass(slots=True)
class Offers:
    """The bids of some users. Each array but `bidding` has a value per bidder only."""

    bidding: Bools
    bids: Floats
    slack: Floats | None = None
    subtasks: Ints | None = None
    """With `slack`, only under the policies that order users by precedence."""
    state: State | None = None
    """Under a central policy, of every user. `bidding` then marks those that could take a grant,
    and there are no bids."""
    width_hz: Floats | None = None
    """On a shared band, what each bidder asks for; NaN if it has not said."""

    @classmethod
    def none(cls, users: int) -> "Offers":
        return cls(np.zeros(users, bool), np.zeros(0))

    @classmethod
    def join(cls, parts: Sequence["Offers"]) -> "Offers":
        if len(parts) == 1:
            return parts[0]
        slack = [part.slack for part in parts if part.slack is not None]
        subtasks = [part.subtasks for part in parts if part.subtasks is not None]
        asking = any(part.width_hz is not None for part in parts)
        return cls(
            np.concatenate([part.bidding for part in parts]),
            np.concatenate([part.bids for part in parts]),
            np.concatenate(slack) if slack else None,
            np.concatenate(subtasks) if subtasks else None,
            width_hz=np.concatenate([part._asked_hz for part in parts]) if asking else None,
        )

    @property
    def _asked_hz(self) -> Floats:
        return np.full(len(self.bids), np.nan) if self.width_hz is None else self.width_hz

    def split(self, edges: Sequence[int]) -> list["Offers"]:
        """The offers of the users from each edge up to the next."""
        if len(edges) == 2:
            return [self]
        if (state := self.state) is not None:
            return [
                Offers(self.bidding[rows], self.bids, state={n: state[n][rows] for n in state})
                for rows in map(slice, edges, edges[1:])
            ]
        cuts = np.searchsorted(np.flatnonzero(self.bidding), edges).tolist()
        slack, subtasks, width_hz = self.slack, self.subtasks, self.width_hz
        return [
            Offers(
                self.bidding[first_user:end_user],
                self.bids[first:end],
                None if slack is None else slack[first:end],
                None if subtasks is None else subtasks[first:end],
                width_hz=None if width_hz is None else width_hz[first:end],
            )
            for first_user, end_user, first, end in zip(
                edges, edges[1:], cuts, cuts[1:], strict=False
            )
        ]


class Counters(NamedTuple):
    """Running totals over the users of a stream. They never feed a decision."""

    completed: float = 0
    missed: float = 0
    reward: float = 0
    discounted_reward: float = 0
    energy_saved_mj: float = 0
    squared_error: float = 0
    estimates: float = 0


@dataclass(slots=True)
class Hello:
    names: list[str]
    token: bytes
    """The same on every reconnection of a stream, new when its agent restarts."""
    counters: Counters
    """The last totals that the stream sent, to any server."""
    standing: bool = False
    """The stream's one user would rather bid on a Work stream than by the slot."""
    adapts: bool = False
    """The agent follows a change of pace or rules within an epoch."""
    heeds_params: bool = False
    """The agent knows of a policy's parameters, and of central policies."""
    roams: bool = False
    """The stream may leave for another station. With no names, it only listens to prices."""
    heeds_traits: bool = False
    """The agent knows of `Rules.bid_unit` and `Rules.cloud_rule`."""


@dataclass(slots=True)
class Report:
    epoch: int
    slot: int
    offers: Offers
    counters: Counters | None = None


@dataclass(slots=True)
class Welcome:
    epoch: int
    slot: int
    """The slot that is open for bids."""
    rules: Rules
    pace_s: float | None
    """None on the virtual clock."""
    started: bool
    prices: Floats
    handlers: tuple[str, ...] = ()
    standing: bool = False
    """The user is to bid on a Work stream. This one carries its counters and the run's end."""
    band: BandTerms | None = None


@dataclass(slots=True)
class Decision:
    epoch: int
    slot: int
    granted: Bools
    prices: Floats
    next_slot: int | None
    """The slot that this decision opens; None when the run is over."""
    late: bool = False
    pace_s: float | None = None
    """How long the slot that this opens will last."""
    band: BandTerms | None = None
    """For the slot that this opens."""
    width_hz: Floats | None = None
    """With `band`, what each granted user gets, in their order."""


@dataclass(slots=True)
class Probe:
    """Down: is anybody there? Up: yes."""


class Reason(StrEnum):
    """Why a stream was ended, or a bid set aside. The values label a metric."""

    NOT_FINITE = "not_finite"
    IMPOSSIBLE_STATE = "impossible_state"
    MISSING_BID = "missing_bid"
    WRONG_USERS = "wrong_users"
    WRONG_SLOT = "wrong_slot"
    WRONG_EPOCH = "wrong_epoch"
    REPEATED = "repeated"
    BAD_COUNTERS = "bad_counters"
    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    FLOODING = "flooding"
    BAD_TOKEN = "bad_token"
    BAD_NAME = "bad_name"
    NAME_IN_USE = "name_in_use"
    NAME_NOT_CERTIFIED = "name_not_certified"
    STREAM_TOO_LARGE = "stream_too_large"
    CELL_FULL = "cell_full"
    REPLACED = "replaced"
    NO_GRANT = "no_grant"
    UNSUITED = "unsuited"
    POLICY_FAILED = "policy_failed"


@dataclass(slots=True)
class Refusal:
    """Ends a stream."""

    reason: Reason
    text: str


@dataclass(slots=True)
class Grant:
    """What an agent shows to have its work done."""

    epoch: int
    slot: int
    user: str
    token: bytes


@dataclass(slots=True)
class Batch:
    grant: Grant
    handler: str
    items: list[bytes]
    budget_s: float
    """No item is begun after so long."""


Upward = Hello | Report | Probe
Downward = Welcome | Decision | Probe | Refusal
