"""Why a device must wait, whatever it bids."""

from collections.abc import Collection

from bs_server.work.memory import Memory
from bs_server.work.sessions import DeviceSession, Grant
from bs_server.work.tally import Hold
from whittle_common.base import limits

_MOST_CONFINED = 8
"""Chunks that a confined device may have waiting."""


class Holds:
    """The scheduler keeps its fields up to date. Granting and the queue ask it."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self.is_draining, self.has_workers = False, True
        self.capped: Collection[str] = ()
        """Users that have had their --max-share."""

    def of_upload(self, session: DeviceSession, size_bytes: float, now: float) -> Hold | None:
        if self.is_draining or not self.has_workers:
            return Hold.DRAINING if self.is_draining else Hold.NO_WORKERS
        record, under_way = session.last_record, len(session.grants) - session.unused
        if record is not None and under_way >= _MOST_CONFINED and record.is_dangerous(now):
            return Hold.CONFINED
        return self._of(session, size_bytes)

    def of_call(self, grant: Grant, is_idle: bool) -> Hold | None:
        """`is_idle`: no call is running."""
        # Only a call frees the room that waiting items take, or puts the estimate right.
        if is_idle and not self._memory.has_results:
            return self._of(grant.session, 0)
        results = min(grant.demand.result_bytes * len(grant.job.items), limits.ITEM_BYTES)
        return self._of(grant.session, results - grant.size_bytes)

    def _of(self, session: DeviceSession, size_bytes: float) -> Hold | None:
        if session.user in self.capped and not session.has_server:
            return Hold.CAPPED
        if self._memory.is_behind(session):
            return Hold.UNREAD_RESULTS
        is_short = size_bytes > 0 and not self._memory.has_room(session.user, size_bytes)
        return Hold.MEMORY if is_short else None
