"""Who is in the cell: streams, the names that they hold, and what they have counted."""

import hmac
import math
import operator
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Bools, Keys
from whittle_common.model.randomness import user_keys
from whittle_common.protocol.messages import Counters, Hello, Offers, Reason, Refusal

Link = Hashable
"""Whatever the driver uses to tell its streams apart."""

_DEPARTED_REMEMBERED = 4096
_TOKEN_BYTES = range(8, 65)
_AGENT_BYTES = 12
_COUNTER_LIMIT = 1e60


@dataclass(eq=False, slots=True)
class Member:
    """A stream that has been let in."""

    link: Link
    hello: Hello
    keys: Keys
    joined_slot: int
    counted_from: Counters
    counters: Counters
    standing: bool = False
    """It bids on a Work stream, and not by the slot."""
    epoch: int = 0
    """What it was last told."""
    offers: Offers | None = None
    allowance: int = limits.MESSAGE_BURST
    probed: bool = False
    granted: Bools | None = None
    claimed: set[str] = field(default_factory=set)
    names: list[str] = field(init=False)
    token: bytes = field(init=False)
    agent: bytes = field(init=False)
    """The same for all the streams of one process."""

    def __post_init__(self) -> None:
        self.names, self.token = self.hello.names, self.hello.token
        self.agent = self.token[:_AGENT_BYTES]

    def spend_message(self) -> bool:
        """Whether the stream may still send one."""
        self.allowance -= 1
        return self.allowance >= 0

    def allow_messages(self, slots_passed: int) -> None:
        if self.allowance < limits.MESSAGE_BURST:
            refill = limits.MESSAGES_PER_SLOT * slots_passed
            self.allowance = min(self.allowance + refill, limits.MESSAGE_BURST)

    def end_slot(self, granted: Bools, slots_passed: int) -> None:
        self.offers, self.granted = None, granted
        self.allow_messages(slots_passed)
        self.claimed.clear()

    def claim(self, user: str) -> bool:
        """Use up this user's grant of the last slot, if it has one."""
        if self.granted is None or not self.granted[self.names.index(user)] or user in self.claimed:
            return False
        self.claimed.add(user)
        return True

    def count(self, counters: Counters) -> bool:
        """Take newer totals, unless they cannot be true."""
        old = self.counters
        sound = (
            counters.completed >= old.completed
            and counters.missed >= old.missed
            and counters.squared_error >= old.squared_error
            and counters.estimates >= old.estimates
            and math.hypot(*counters) < _COUNTER_LIMIT
        )
        if sound:
            self.counters = counters
        return sound


class Layout(NamedTuple):
    """The members' users, laid end to end."""

    members: list[Member]
    keys: Keys
    edges: list[int]


class Roster:
    """The members of a cell, by their link and by each of their names."""

    def __init__(self, seed: int, max_users: int) -> None:
        self._seed, self.max_users = seed, max_users
        self.on_change: Callable[[Member, bool], None] = lambda member, joined: None
        self.members: dict[Link, Member] = {}
        self.holders: dict[str, Member] = {}
        self.listeners = 0
        """Members without a user, which only follow the prices."""
        self._layout: Layout | None = None
        self._retired = Counters()
        self._departed: OrderedDict[bytes, Counters] = OrderedDict()

    def refusal(self, hello: Hello) -> Refusal | None:
        """Why this stream cannot join, even if its names are free or become so."""
        names = hello.names
        if len(names) > limits.USERS_PER_STREAM:
            text = f"a stream carries at most {limits.USERS_PER_STREAM:,} users; lower --per-stream"
            return Refusal(Reason.STREAM_TOO_LARGE, text)
        if fault := next(filter(None, map(limits.name_fault, names)), None):
            return Refusal(Reason.BAD_NAME, fault)
        if not (names or hello.roams) or len(set(names)) < len(names):
            return Refusal(Reason.BAD_NAME, "a stream needs one name or more, all different")
        if len(hello.token) not in _TOKEN_BYTES:
            return Refusal(Reason.MALFORMED, "a stream's token must be 8 to 64 random bytes")
        if not math.hypot(*hello.counters) < _COUNTER_LIMIT:
            return Refusal(Reason.BAD_COUNTERS, "a stream's counters must be finite")
        if len(self.holders) + sum(name not in self.holders for name in names) > self.max_users:
            text = f"the cell is full: it takes {self.max_users:,} users"
            return Refusal(Reason.CELL_FULL, text)
        return None

    def known_as(self, user: str, epoch: int, token: bytes) -> Member | None:
        """The user's stream, if a call on another connection has shown that it belongs to it."""
        member = self.holders.get(user)
        is_own = member and member.epoch == epoch and hmac.compare_digest(member.token, token)
        return member if is_own else None

    def rivals(self, hello: Hello) -> list[Member]:
        """The members that hold any of these names."""
        return list(dict.fromkeys(filter(None, map(self.holders.get, hello.names))))

    def add(self, link: Link, hello: Hello, slot: int, standing: bool = False) -> Member:
        # What this server last heard is exact. The stream's own word can only be ahead of it,
        # so falling back on that may lose a report, but counts none twice.
        counters = self._departed.pop(hello.token, hello.counters)
        keys = user_keys(self._seed, hello.names)
        member = Member(
            link=link,
            hello=hello,
            keys=keys,
            joined_slot=slot,
            counted_from=counters,
            counters=counters,
            standing=standing,
        )
        self.members[link] = member
        self.listeners += not member.names
        self.holders.update(dict.fromkeys(hello.names, member))
        self._layout = None
        self.on_change(member, True)
        return member

    def remove(self, member: Member) -> None:
        del self.members[member.link]
        self.listeners -= not member.names
        for name in member.names:
            del self.holders[name]
        self._layout = None
        gained = map(operator.sub, member.counters, member.counted_from)
        self._retired = Counters(*map(operator.add, self._retired, gained))
        self._departed[member.token] = member.counters
        if len(self._departed) > _DEPARTED_REMEMBERED:
            self._departed.popitem(last=False)
        self.on_change(member, False)

    def layout(self) -> Layout:
        if self._layout is None:
            members = list(self.members.values())
            keys = np.concatenate([np.zeros(0, np.uint64), *(member.keys for member in members)])
            edges = [0, *accumulate(len(member.names) for member in members)]
            self._layout = Layout(members, keys, edges)
        return self._layout

    def totals(self) -> Counters:
        """Everything that has been counted since this server started."""
        gains = [map(operator.sub, m.counters, m.counted_from) for m in self.members.values()]
        return Counters(*map(math.fsum, zip(self._retired, *gains, strict=True)))
