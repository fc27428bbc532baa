"""What a device and a station say to each other about real work, on the Work stream."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.work.batches import BatchResult, CallCost, Job, Loss

NO_PRICES = np.zeros(0)
LARGE_BYTES = 16_000
"""From this size on, a chunk's time on the link is taken to be that of its bytes."""

_NEED_WEIGHT = 6.0
_FARTHEST_S = 1e9


class Standing(IntEnum):
    """What the edge could do for a submission."""

    NEEDY = 0
    """It can finish, but only with the edge."""
    SAFE = 1
    DOOMED = 2


_LEVELS = {Standing.NEEDY: 0.5, Standing.SAFE: 1e-9, Standing.DOOMED: 1e-12}
"""On the scale of `finish`, so that modelled users and applications can share a cell."""


def turn_s(deadline: float, need_s: float, is_one_item: bool) -> float:
    """Earliest deadline is best while all can be served, and least need when not: so both count.

    A job that is left half done wastes the edge's time, so its need weighs more than an item's.
    """
    return deadline + (1 if is_one_item else _NEED_WEIGHT) * need_s


def deadline_bid(standing: Standing, turn_s: float) -> float:
    """The bid of a policy that plans in seconds. The turn is on the station's clock."""
    return _LEVELS[standing] * (1 - min(turn_s, _FARTHEST_S) / (10 * _FARTHEST_S))


@dataclass(slots=True)
class Opening:
    """Ties the stream to a user that is in the cell. Its grants are numbered from 1."""

    epoch: int
    user: str
    token: bytes
    ahead: bool = False
    """The device can keep a grant for later, and does not send again what has expired."""
    spreads: bool = False
    """It wants to hear when the load changes."""


@dataclass(slots=True)
class Ask:
    """What the next grant is wanted for. Its times are as in a Claim."""

    handler: str
    items: int
    size_bytes: int
    ready_s: float = 0.0
    """Until the items will exist, if they are only expected."""
    due_s: float | None = None
    sent_at: float | None = None


@dataclass(slots=True)
class Bid:
    """Stands until the next. It ranks both the device's wish for grants and its waiting batches."""

    value: float | None
    up_to: int
    """The number of the last grant that is wanted."""
    ask: Ask | None = None


@dataclass(slots=True)
class Claim:
    """A batch is setting out under this grant."""

    grant: int
    size_bytes: int
    expires_s: float
    """The batch is not to be begun after so long."""
    due_s: float | None = None
    """In place of that: its answer is of no use after so long."""
    sent_at: float | None = None
    """The last `Terms.clock_s` and the time since they came, which lags by the way down.

    So `sent_at + due_s` is when the answer must leave the station, whatever the link's delay.
    """


@dataclass(slots=True)
class Delivery:
    """The items of a claimed grant. With none, the device has given the upload up."""

    grant: int
    job: Job


@dataclass(slots=True)
class Release:
    """Gives back an unclaimed grant, or asks that a claimed one's batch not be begun."""

    grant: int


@dataclass(slots=True)
class Terms:
    """Sent on opening, with each grant or answer, and as prices change."""

    granted: int
    """The number of the latest grant."""
    servers: int
    clock_s: float
    """The station's time, so that deadlines in different devices' bids can be compared."""
    prices: Floats
    ahead: bool = False
    """An unused grant may be kept."""
    load: float = 0.0
    """The work that the station is offered, as a multiple of what its servers can do."""
    round_trip_s: float = 0.0
    """0 until the station has measured it."""


@dataclass(slots=True)
class Answer:
    """Ends a claimed grant."""

    grant: int
    outcome: BatchResult | Loss
    held_s: float
    """From the batch's arrival until now. The rest of the round trip was the link's."""
    run_s: float = 0.0
    """The part of that in calls."""
    upload_s: float = 0.0
    """From the claim's arrival to the batch's."""
    cost: CallCost | None = None


FromDevice = Opening | Bid | Claim | Delivery | Release
FromStation = Terms | Answer
