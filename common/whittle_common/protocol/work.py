"""What a device and a station say to each other about real work, on the Work stream."""

from dataclasses import dataclass

from whittle_common.base.arrays import Floats
from whittle_common.work.batches import BatchResult, Job, Loss

DEADLINES_FIRST = "finish"
"""Under this policy a standing bid is planned in seconds, and needs no prices."""
GRANTS_PER_SERVER = 4
"""The most that one device holds at once, for each server of the cell."""


@dataclass(slots=True)
class Opening:
    """Ties the stream to a user that is in the cell. Its grants are numbered from 1."""

    epoch: int
    user: str
    token: bytes


@dataclass(slots=True)
class Bid:
    """Stands until the next. It ranks both the device's wish for grants and its waiting batches."""

    value: float | None
    up_to: int
    """The number of the last grant that is wanted."""


@dataclass(slots=True)
class Claim:
    """A batch is setting out under this grant."""

    grant: int
    size_bytes: int
    expires_s: float
    """The batch is not to be begun after so long."""


@dataclass(slots=True)
class Delivery:
    grant: int
    job: Job


@dataclass(slots=True)
class Release:
    """Gives back an unclaimed grant, or asks that a claimed one's batch not be begun."""

    grant: int


@dataclass(slots=True)
class Terms:
    """Sent on opening, with each grant, and as prices change."""

    granted: int
    """The number of the latest grant."""
    servers: int
    clock_s: float
    """The station's time, so that deadlines in different devices' bids can be compared."""
    prices: Floats


@dataclass(slots=True)
class Answer:
    """Ends a claimed grant."""

    grant: int
    outcome: BatchResult | Loss
    held_s: float
    """From the batch's arrival until now. The rest of the round trip was the link's."""


FromDevice = Opening | Bid | Claim | Delivery | Release
FromStation = Terms | Answer
