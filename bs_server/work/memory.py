"""One budget for the items and results that the station holds."""

from collections import Counter
from collections.abc import Container

from bs_server.work.sessions import DeviceSession, Grant, Link
from whittle_common.base import limits

_UNREAD_S = 1.0
"""A device with more results waiting than its link takes in this time gets no more."""


class Memory:
    """No device may hold more than is left free, so a few cannot shut the rest out."""

    def __init__(self, limit_mb: float) -> None:
        self.limit_mb = limit_mb
        self.held_bytes = 0
        self._by_user: Counter[str] = Counter()
        self._answered: list[Grant] = []
        self._unread: dict[DeviceSession, int] = {}
        self._unsent: Counter[str] = Counter()

    @property
    def has_results(self) -> bool:
        return bool(self._answered or self._unread)

    def has_room(self, user: str, size_bytes: float) -> bool:
        """An empty station takes any one chunk."""
        free_bytes = 1e6 * self.limit_mb - self.held_bytes - size_bytes
        return self._by_user[user] + size_bytes <= free_bytes or not self.held_bytes

    def hold(self, grant: Grant, size_bytes: int) -> None:
        """In place of what it held."""
        self._add(grant.session.user, size_bytes - grant.held_bytes)
        grant.held_bytes = size_bytes

    def is_behind(self, session: DeviceSession) -> bool:
        if (framer := session.framer) is None:
            return self._unsent[session.user] > limits.BATCH_BYTES
        return session in self._unread and framer.backlog_s > _UNREAD_S

    def count_unsent(self, user: str, size_bytes: int) -> None:
        """A response that no stream carries is given to gRPC; with less than 0, it has left."""
        self._add(user, size_bytes)
        self._unsent[user] += size_bytes
        if not self._unsent[user]:
            del self._unsent[user]

    def answered(self, grant: Grant) -> None:
        self.hold(grant, sum(map(len, grant.results)))
        self._answered.append(grant)

    def hand_over(self, open_links: Container[Link]) -> None:
        """The answers' results are their streams' now, and count until they have left."""
        while self._answered:
            grant = self._answered.pop()
            if grant.held_bytes and grant.session.link in open_links:
                self._unread.setdefault(grant.session, 0)
            self.hold(grant, 0)

    def left(self, session: DeviceSession) -> None:
        self._add(session.user, -self._unread.pop(session, 0))

    def count_unread(self) -> None:
        for session, before in list(self._unread.items()):
            unread = self._unread[session] = session.framer.backlog_bytes if session.framer else 0
            if unread != before:
                self._add(session.user, unread - before)
            if not unread:
                del self._unread[session]

    def _add(self, user: str, size_bytes: int) -> None:
        self.held_bytes += size_bytes
        self._by_user[user] += size_bytes
        if not self._by_user[user]:
            del self._by_user[user]
