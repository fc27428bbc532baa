"""What an agent says when it has no link, and when it gives up."""

import asyncio
import logging
from collections.abc import Callable

from user_agent.connection.dialing import Dialer
from whittle_common.base.errors import InputError

log = logging.getLogger("whittle_edge.agent")

_DIAGNOSIS_INTERVAL_S = 1.0


class LinkErrors:
    """Says each thing once. An agent gives up only when every one of its stations rejects it."""

    def __init__(
        self, dialer: Dialer, on_trouble: Callable[[], None], give_up: Callable[[InputError], None]
    ) -> None:
        self._dialer, self._on_trouble, self._give_up = dialer, on_trouble, give_up
        self.current: str | None = None
        """Why a stream is down, if one is known to be."""
        self.was_welcomed = False
        self._rejections: dict[int, str] = {}
        self._said: dict[int, str] = {}
        self._diagnoses: dict[int, asyncio.Task[None]] = {}

    def joined(self) -> None:
        self.current = None
        self._rejections.clear()
        self._said.pop(self._dialer.failover.current, None)

    def lost(self, station: int, trouble: str) -> None:
        """A stream has ended. At first contact, the diagnosis has the first word."""
        if self.was_welcomed:
            self._announce(station, trouble, is_fault=False)

    def rejected(self, station: int, why: str) -> None:
        """Trying this station again will not help."""
        self._rejections[station] = why
        if len(self._rejections) == len(self._dialer.addresses):
            self._give_up(InputError("; ".join(dict.fromkeys(self._rejections.values()))))
        else:
            self._announce(station, why, is_fault=True)

    def diagnose(self, station: int, trouble: str) -> None:
        """Look into a station that has none of our streams."""
        if station not in self._diagnoses or self._diagnoses[station].done():
            self._diagnoses[station] = asyncio.create_task(self._diagnose(station, trouble))

    def stop(self) -> None:
        """Forget all that is known of the stations."""
        for task in self._diagnoses.values():
            task.cancel()
        self._rejections, self._said, self._diagnoses = {}, {}, {}

    async def _diagnose(self, station: int, trouble: str) -> None:
        fault = await self._dialer.tls_fault(station)
        failover = self._dialer.failover
        if fault and not self.was_welcomed:
            self.rejected(station, fault)
        elif failover.exhausted or station != failover.current:
            self._announce(station, fault or trouble, is_fault=bool(fault))
        await asyncio.sleep(_DIAGNOSIS_INTERVAL_S)

    def _announce(self, station: int, trouble: str, is_fault: bool) -> None:
        """Say that a station is lost, and again only if there turns out to be a lasting cause."""
        failover, said = self._dialer.failover, self._said.get(station)
        alone = failover.exhausted or station == failover.current
        begins = alone and self.current is None
        if said is None or begins or (is_fault and trouble != said):
            self._said[station] = trouble
            then = "working locally" if alone else f"turning to {self._dialer.address}"
            log.warning("no link to %s, %s: %s", self._dialer.addresses[station], then, trouble)
            if alone:
                self.current = trouble
                self._on_trouble()
