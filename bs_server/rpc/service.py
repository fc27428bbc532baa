"""The gRPC shell of the Attend call: carries a station's messages, and keeps its time."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import Any

import grpc

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from bs_server.rpc.access import Access, Credentials
from bs_server.work.tally import Hold
from whittle_common.base.errors import RunError, WhittleEdgeError
from whittle_common.model.scenario import Scenario
from whittle_common.program.logs import LimitedLog
from whittle_common.program.outbox import Outbox
from whittle_common.program.process import Alarm, Tasks
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Decision, Hello, Reason, Refusal

log = logging.getLogger("whittle_edge.server")

_HELLO_WAIT_S = 30.0
STATUS = {
    Reason.BAD_TOKEN: grpc.StatusCode.UNAUTHENTICATED,
    Reason.NAME_IN_USE: grpc.StatusCode.ALREADY_EXISTS,
    Reason.NAME_NOT_CERTIFIED: grpc.StatusCode.PERMISSION_DENIED,
    Reason.REPLACED: grpc.StatusCode.ABORTED,
    Reason.OVERSIZED: grpc.StatusCode.RESOURCE_EXHAUSTED,
    Reason.FLOODING: grpc.StatusCode.RESOURCE_EXHAUSTED,
    Reason.STREAM_TOO_LARGE: grpc.StatusCode.RESOURCE_EXHAUSTED,
    Reason.CELL_FULL: grpc.StatusCode.RESOURCE_EXHAUSTED,
}
"""Any other refusal is an INVALID_ARGUMENT."""


class _Link(Outbox):
    """One Attend call."""

    def __init__(self, credentials: Credentials) -> None:
        super().__init__()
        self.credentials = credentials
        self.names: list[str] = []
        self.ending: tuple[grpc.StatusCode, str] | None = None

    def end(self, status: grpc.StatusCode, text: str) -> None:
        self.ending = self.ending or (status, text)
        self.close()


class AttendService:
    """Drives a Station. `ended` is done when the run is: with a RunError if it failed."""

    def __init__(self, station: Station, access: Access, most_connections: int) -> None:
        self._station, self._access = station, access
        self._most_connections = most_connections
        self._links: set[_Link] = set()
        self._readers = Tasks()
        self._alarm = Alarm(self._advance)
        self._log = LimitedLog(log)
        self._closed_for: Hold | None = None
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.on_slot: list[Callable[[float, float], None]] = []
        """Told how long each slot lasted, and how long deciding took."""
        self.on_change: Callable[[], None] | None = None
        """Called after each thing that the station does."""

    def start(self) -> None:
        self._station.start_if_complete(time.monotonic())
        self._flush()

    def change(self, scenario: Scenario, settings: ServerSettings) -> None:
        self._station.change(scenario, settings, time.monotonic())
        self._flush()

    def check_credentials(self) -> None:
        """End the streams whose tokens no longer hold."""
        for link in self._links:
            if refusal := self._access.refusal(link.credentials, link.names):
                self._refuse(link, refusal)

    def turn_away(self, cause: Hold | None) -> None:
        """Send every agent to its next station, and take none until this is called with None."""
        self._closed_for = cause
        self._station.is_draining = cause is Hold.DRAINING
        for link in self._links if cause else ():
            self._send_on(link)

    def stop(self, error: BaseException | None = None) -> None:
        """End every stream."""
        if not self.ended.done():
            self.ended.set_exception(error) if error else self.ended.set_result(None)
        self._alarm.set(math.inf)
        for link in self._links:
            link.close()

    async def attend(self, _: object, context: Any) -> None:
        """This task writes and another reads: a call ends when its handler returns, and that
        completes a pending read, whereas cancelling one leaks gRPC's memory."""
        link = _Link(Credentials.of_call(context))
        if self.ended.done() or self._station.over:
            link.close()
        elif refusal := self._access.refusal(link.credentials):
            self._refuse(link, refusal)
        self._links.add(link)
        self._readers.start(self._read(link, context))
        try:
            with contextlib.suppress(grpc.aio.BaseError, grpc.aio.InternalError):
                await link.drain(context.write)
        finally:
            link.close()
            self._links.discard(link)
            self._station.leave(link)
            self._flush()
        if link.ending is not None:
            context.set_code(link.ending[0])
            context.set_details(link.ending[1])

    async def _read(self, link: _Link, context: Any) -> None:
        silence = Refusal(Reason.MALFORMED, f"no hello within {_HELLO_WAIT_S:g} s")
        timer = asyncio.get_running_loop().call_later(_HELLO_WAIT_S, self._refuse, link, silence)
        try:
            while not link.closed and (data := await context.read()) is not grpc.aio.EOF:
                message = codec.decode_upward(data)
                if isinstance(message, Hello):
                    timer.cancel()
                    log.debug("hello from %s with %d users", context.peer(), len(message.names))
                    self._screen(link, message)
                if not link.closed:
                    self._station.receive(link, message, time.monotonic())
                    self._flush()
        except codec.WireError as error:
            self._refuse(link, Refusal(error.reason, str(error)))
        except (grpc.aio.BaseError, grpc.aio.InternalError):
            pass
        finally:
            timer.cancel()
            link.close()

    def _screen(self, link: _Link, hello: Hello) -> None:
        """End a stream for what only the transport can know."""
        link.names = hello.names
        if refusal := self._access.refusal(link.credentials, hello.names):
            self._refuse(link, refusal)
        # Not the open calls: one connection can carry thousands that never say hello.
        elif len(self._station.roster.members) >= self._most_connections:
            text = "the server is out of open files; raise its `ulimit -Hn`, or use --per-stream"
            self._refuse(link, Refusal(Reason.CELL_FULL, text))
        else:
            self._send_on(link)

    def _send_on(self, link: _Link) -> None:
        """Not by a Refusal, after which an agent would not come back."""
        if (cause := self._closed_for) is not None and not link.closed:
            link.end(grpc.StatusCode.UNAVAILABLE, cause.text)
            if link.names and cause is not Hold.DRAINING:
                self._station.scheduler.tally.held(cause, link.names[0][:128])

    def _refuse(self, link: _Link, refusal: Refusal) -> None:
        if not link.closed:
            self._station.send(link, refusal)
            self._flush()

    def _advance(self) -> None:
        station = self._station
        now, slot, opened_at = time.monotonic(), station.slot, station.opened_at
        try:
            station.advance(now)
        except Exception as error:
            named = isinstance(error, WhittleEdgeError)
            self.stop(error if named else RunError(f"{error!r} in a slot"))
            return
        deciding_s = time.monotonic() - now
        self._flush()
        if station.slot != slot:
            if (central := station.bids.central) and (fault := central.fault):
                self._log.error("policy", "slot %d had no grants: %s", slot, fault)
            for listener in self.on_slot:
                listener(now - opened_at, deciding_s)

    def _flush(self) -> None:
        station = self._station
        for link, message in station.take_outgoing():
            assert isinstance(link, _Link)
            link.put(codec.encode_downward(message), perishable=isinstance(message, Decision))
            if isinstance(message, Refusal):
                reason, text = message.reason, message.text
                whose = f"the stream of {link.names[0][:128]!r}" if link.names else "a stream"
                self._log.warning(reason, "refused %s (%s): %s", whose, reason, text)
                link.end(STATUS.get(reason, grpc.StatusCode.INVALID_ARGUMENT), text)
        if self.on_change is not None:
            self.on_change()
        if self.ended.done():
            return
        if station.finished:
            self.stop()
        else:
            self._alarm.set(station.due)
