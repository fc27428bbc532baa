"""The server's gRPC shell: carries messages to and from the station, and keeps its time."""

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
from whittle_common.base.errors import RunError, WhittleEdgeError
from whittle_common.model.scenario import Scenario
from whittle_common.program.outbox import Outbox
from whittle_common.program.process import Alarm
from whittle_common.program.tls import certified_names, uncertified
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Decision, Hello, Reason, Refusal

log = logging.getLogger("whittle_edge.server")

_HELLO_WAIT_S = 30.0
STATUS = {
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
    refusal: Refusal | None = None


class Service:
    """`ended` is done when the run is: with a RunError if it failed."""

    def __init__(self, station: Station, names_are_certified: bool, most_connections: int) -> None:
        self._station, self._names_are_certified = station, names_are_certified
        self._most_connections = most_connections
        self._links: set[_Link] = set()
        self._readers: set[asyncio.Task[None]] = set()
        self._alarm = Alarm(self._advance)
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.on_slot: list[Callable[[float, float], None]] = []
        """Told how long each slot lasted, and how long deciding took."""
        self.change_failed = False
        """The last attempt to read --config again did, so the file and the station disagree."""
        self.on_change: Callable[[], None] | None = None
        """Called after each thing that the station does."""

    def start(self) -> None:
        self._station.start_if_complete(time.monotonic())
        self._flush()

    def change(self, scenario: Scenario, settings: ServerSettings) -> None:
        self._station.change(scenario, settings, time.monotonic())
        self._flush()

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
        link = _Link()
        if self.ended.done() or self._station.over:
            link.close()
        self._links.add(link)
        reader = asyncio.create_task(self._read(link, context))
        self._readers.add(reader)
        reader.add_done_callback(self._readers.discard)
        try:
            with contextlib.suppress(grpc.aio.BaseError, grpc.aio.InternalError):
                await link.drain(context.write)
        finally:
            link.close()
            self._links.discard(link)
            self._station.leave(link)
            self._flush()
        if link.refusal is not None:
            context.set_code(STATUS.get(link.refusal.reason, grpc.StatusCode.INVALID_ARGUMENT))
            context.set_details(link.refusal.text)

    async def _read(self, link: _Link, context: Any) -> None:
        silence = Refusal(Reason.MALFORMED, f"no hello within {_HELLO_WAIT_S:g} s")
        timer = asyncio.get_running_loop().call_later(_HELLO_WAIT_S, self._refuse, link, silence)
        try:
            while not link.closed and (data := await context.read()) is not grpc.aio.EOF:
                if link.closed:
                    break
                message = codec.decode_upward(data)
                if isinstance(message, Hello):
                    timer.cancel()
                    if refusal := self._objection(message, context):
                        self._refuse(link, refusal)
                        break
                self._station.receive(link, message, time.monotonic())
                self._flush()
        except codec.WireError as error:
            self._refuse(link, Refusal(error.reason, str(error)))
        except (grpc.aio.BaseError, grpc.aio.InternalError):
            pass
        finally:
            timer.cancel()
            link.close()

    def _objection(self, hello: Hello, context: Any) -> Refusal | None:
        """What only the transport can know."""
        log.debug("hello from %s with %d users", context.peer(), len(hello.names))
        if len(self._links) > self._most_connections:
            text = "the server is out of open files; raise its `ulimit -Hn`, or use --per-stream"
            return Refusal(Reason.CELL_FULL, text)
        if self._names_are_certified:
            certified = certified_names(context.auth_context())
            if (name := uncertified(hello.names, certified)) is not None:
                holder = ", ".join(map(repr, certified[:5])) or "no name"
                text = f"the certificate is for {holder}, which does not cover {name[:128]!r}"
                return Refusal(Reason.NAME_NOT_CERTIFIED, text)
        return None

    def _refuse(self, link: _Link, refusal: Refusal) -> None:
        if not link.closed:
            self._station.send(link, refusal)
            self._flush()

    def _advance(self) -> None:
        now, slot, opened_at = time.monotonic(), self._station.slot, self._station.opened_at
        try:
            self._station.advance(now)
        except Exception as error:
            named = isinstance(error, WhittleEdgeError)
            self.stop(error if named else RunError(f"{error!r} in a slot"))
            return
        if self._station.slot != slot:
            self._log_policy_fault(slot)
            deciding_s = time.monotonic() - now
            for listener in self.on_slot:
                listener(now - opened_at, deciding_s)
        self._flush()

    def _flush(self) -> None:
        station = self._station
        for link, message in station.take_outgoing():
            assert isinstance(link, _Link)
            link.put(codec.encode_downward(message), isinstance(message, Decision))
            if isinstance(message, Refusal):
                self._log_refusal(message)
                link.refusal = message
                link.close()
        if self.on_change is not None:
            self.on_change()
        if self.ended.done():
            return
        if station.finished:
            self.stop()
        else:
            self._alarm.set(station.due)

    def _log_policy_fault(self, slot: int) -> None:
        central, count = self._station.central, self._station.auction.rejected[Reason.POLICY_FAILED]
        if central is not None and central.fault is not None and count.bit_count() == 1:
            log.error("slot %d had no grants (%d so far): %s", slot, count, central.fault)

    def _log_refusal(self, refusal: Refusal) -> None:
        # Ever more rarely, so that a stubborn agent cannot fill the disk.
        count = self._station.auction.rejected[refusal.reason]
        level = logging.WARNING if count <= 10 or count.bit_count() == 1 else logging.DEBUG
        log.log(level, "refused a stream (%s, %d so far): %s", refusal.reason, count, refusal.text)
