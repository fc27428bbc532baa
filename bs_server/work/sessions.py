"""The devices that bid for real work, what they ask for, and the grants that they hold."""

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import Enum, auto

from bs_server.work.confinement import Record
from bs_server.work.demand import HandlerDemand, Rate
from bs_server.work.tally import Hold
from whittle_common.base import limits
from whittle_common.protocol.frames import Framer
from whittle_common.work.batches import Job

Link = Hashable

CLAIM_S = 5.0
"""A grant that is not claimed within this is void, unless its device can keep it."""
_OWN_RATE_S = 2.0
_FORGETTING = 1.005
_LONGEST_TRIP_S = 1.0
"""Places are kept for a round trip, so no stamp may make that long."""
_TIE = 1e-6


@dataclass(slots=True)
class Wish:
    """What a device wants its next grant for, with times on the station's clock."""

    demand: HandlerDemand | None
    items: int
    size_bytes: int
    work_s: float
    """Of a server's time."""
    asked_at: float
    ready_at: float
    due: float = math.inf
    last_at: float = math.inf
    """A later grant would be of no use."""
    is_hopeless: bool = False
    """By the learnt cost, it never had a chance."""
    held_by: Hold = Hold.TOO_LATE


@dataclass(eq=False, slots=True)
class DeviceSession:
    """One device's Work stream, or one request that came without a stream."""

    link: Link
    user: str
    weight: float
    framer: Framer | None = None
    ahead: bool = False
    """It keeps spare grants, and may be told early that work will be late."""
    is_impatient: bool = False
    """It has somewhere else to go, so work that is unlikely to get its turn is refused at once."""
    has_server: bool = False
    """It won one in a slot's auction, and goes before all bids."""
    bid: float = -math.inf
    rank: float = -math.inf
    """The bid, weighted."""
    is_greedy: bool = False
    """It is the cause of an overload, and so loses near ties."""
    up_to: int = 0
    granted: int = 0
    unused: int = 0
    grants: dict[int, "Grant"] = field(default_factory=dict)
    given_up: deque[int] = field(default_factory=lambda: deque(maxlen=limits.GRANTS_PER_DEVICE))
    """Grants that were ended while their items were on the way."""
    last_bytes: int = 0
    """Of its latest chunk, which is the best guess at the next."""
    last_work_s: float = 0.0
    last_record: Record | None = None
    patience_s: float = 0.0
    """About the most time that its chunks have lately had. One that was granted late has less."""
    bursts_until: float = -math.inf
    """It has lately wanted several grants at once."""
    round_trip_s: float = 0.0
    best_trip_s: float = math.inf
    uploaded_at: float = -math.inf
    told_load: float = 0.0
    told_at: float = -math.inf
    offers: Rate = field(default_factory=lambda: Rate(_OWN_RATE_S))

    @property
    def wanted(self) -> int:
        return max(self.up_to - self.granted, 0)

    def weigh(self) -> None:
        weight = self.weight * (1 - 2 * _TIE * self.is_greedy)
        self.rank = self.bid * weight if self.bid > 0 else self.bid / weight

    def servers_needed(self, now: float) -> float:
        return self.offers.per_s(now) * self.last_work_s

    def place(self, spare_s: float = 0.0, margin_s: float = 0.0) -> float:
        """For sorting, the best first. Work loses a near tie for what it lacks of the margin."""
        if spare_s >= margin_s:
            return -self.rank
        return -self.rank * (1 - math.copysign(_TIE, self.rank) * (1 - spare_s / margin_s))

    def sent_at(self, stamp: float | None, now: float) -> float:
        """When a message that arrives now was sent. Its stamp also times the link."""
        if stamp is None:
            return now - self.round_trip_s
        trip_s, known_s = max(now - stamp, 1e-6), self.round_trip_s
        self.best_trip_s = min(_FORGETTING * self.best_trip_s, trip_s)
        trip_s = min(trip_s, _LONGEST_TRIP_S)
        if not known_s or trip_s < known_s / 2:
            self.round_trip_s = trip_s
        else:
            # One stall says little about the next message.
            step_s = min(trip_s - known_s, known_s + 0.01)
            self.round_trip_s += step_s * (0.1 if step_s > 0 else 0.5)
        return min(stamp, now)


class State(Enum):
    """A grant's life, in order. From RUNNING it may go back to QUEUED, with the items left."""

    GIVEN = auto()
    CLAIMED = auto()
    QUEUED = auto()
    RUNNING = auto()
    ENDED = auto()


@dataclass(eq=False, slots=True)
class Grant:
    """The right to send one chunk of items, and then that chunk until it is answered."""

    session: DeviceSession
    number: int
    state: State = State.GIVEN
    work_s: float = 0.0
    """Of a server's time, as far as is known."""
    lease_until: float = math.inf
    """By when its next step is due from the device."""
    held_bytes: int = 0
    set_out_at: float = math.inf
    """When its first byte would have arrived over an empty link."""
    claimed_at: float = math.inf
    arrived_at: float = math.inf
    due: float = math.inf
    """When its answer must leave."""
    begin_by: float = math.inf
    held_by: Hold = Hold.TOO_LATE
    """Why it has not begun."""
    job: Job = field(init=False)
    """With the items that have no result yet."""
    size_bytes: int = 0
    """Of those."""
    demand: HandlerDemand = field(init=False)
    record: Record = field(init=False)
    kind: Hashable = None
    """Equal for chunks that may share a call. None if it must run alone."""
    results: list[bytes] = field(default_factory=list)
    version: str = ""
    busy_s: float = 0.0
    run_s: float = 0.0

    @property
    def demand_is_known(self) -> bool:
        """It has been queued, so `job`, `demand` and `record` are set."""
        return hasattr(self, "demand")
