"""What an agent says when it has no link, and when it gives up."""

import asyncio
import logging
from collections.abc import Callable

from user_agent.connection.dialing import Dialer
from user_agent.connection.tls_diagnosis import tls_fault
from whittle_common.base.errors import InputError
from whittle_common.program.process import Tasks

log = logging.getLogger("whittle_edge.agent")

_DIAGNOSIS_INTERVAL_S = 1.0


class LinkErrors:
    """Says each thing once. An agent gives up only when every one of its stations rejects it."""

    def __init__(
        self, dialer: Dialer, on_error: Callable[[], None], give_up: Callable[[InputError], None]
    ) -> None:
        self._dialer, self._on_error, self._give_up = dialer, on_error, give_up
        self.current: str | None = None
        """Why a stream is down, if one is known to be."""
        self.was_welcomed = False
        self._rejections: dict[int, str] = {}
        self._said: dict[int, str] = {}
        self._diagnosing: set[int] = set()
        self._tasks = Tasks()

    def joined(self) -> None:
        self.current = None
        self._rejections.clear()
        self._said.pop(self._dialer.failover.current, None)

    def lost(self, station: int, cause: str, was_last: bool) -> None:
        """A stream has ended. At first contact, the diagnosis of TLS has the first word."""
        # With somewhere to go, the last stream to fall has the news.
        if self.was_welcomed and (was_last or len(self._dialer.addresses) == 1):
            self._announce(station, cause, is_fault=False)
        if was_last and station not in self._diagnosing:
            self._diagnosing.add(station)
            self._tasks.start(self._diagnose(station, cause))

    def rejected(self, station: int, why: str) -> None:
        """Trying this station again will not help."""
        self._rejections[station] = why
        if len(self._rejections) == len(self._dialer.addresses):
            self._give_up(InputError("; ".join(dict.fromkeys(self._rejections.values()))))
        else:
            self._announce(station, why, is_fault=True)

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _diagnose(self, station: int, cause: str) -> None:
        fault = await tls_fault(self._dialer.addresses[station], self._dialer.certificates.files)
        failover = self._dialer.failover
        if fault and not self.was_welcomed:
            self.rejected(station, fault)
        elif failover.exhausted or station != failover.current:
            self._announce(station, fault or cause, is_fault=bool(fault))
        await asyncio.sleep(_DIAGNOSIS_INTERVAL_S)
        self._diagnosing.remove(station)

    def _announce(self, station: int, cause: str, is_fault: bool) -> None:
        """Say that a station is lost, and again only if there turns out to be a lasting cause."""
        failover, said = self._dialer.failover, self._said.get(station)
        alone = failover.exhausted or station == failover.current
        begins = alone and self.current is None
        if said is None or begins or (is_fault and cause != said):
            self._said[station] = cause
            then = "working locally" if alone else f"turning to {self._dialer.address}"
            log.warning("no link to %s, %s: %s", self._dialer.addresses[station], then, cause)
            if alone:
                self.current = cause
                self._on_error()
