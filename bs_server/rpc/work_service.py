"""The gRPC shell of real work, between the scheduler and its workers."""

import asyncio
import contextlib
import functools
import logging
import math
import time
from typing import Any

import grpc

from bs_server.cell.station import Station
from bs_server.rpc.service import STATUS
from bs_server.work.batching import Call
from bs_server.work.sessions import CLAIM_S
from bs_server.workers.interface import Workers
from whittle_common.base import limits
from whittle_common.program.frame_writer import FrameWriter
from whittle_common.program.process import Alarm, Tasks
from whittle_common.protocol import codec
from whittle_common.protocol.frames import Message
from whittle_common.protocol.messages import Reason, Refusal
from whittle_common.protocol.work import Answer, FromStation, Opening, Terms
from whittle_common.work.batches import BatchResult, Job, Loss

log = logging.getLogger("whittle_edge.server")

_IDLE_FRAME_S = 0.001
"""Past a burst, a stream's small frames that bring no batch are read this far apart."""
_SMALL_FRAME_BYTES = 1000
_MESSAGES_PER_FRAME = 10_000
_MOST_UNREAD_MESSAGES = 10 * limits.GRANTS_PER_DEVICE
_DRAIN_LOOK_S = 0.01


class _Stream(FrameWriter):
    refusal: Refusal | None = None

    def tell(self, message: FromStation | Refusal) -> None:
        if isinstance(message, Refusal):
            self.refusal = message
            self.close()
        elif self.unsent_messages > _MOST_UNREAD_MESSAGES:
            self.tell(Refusal(Reason.FLOODING, "this device does not read its stream"))
        elif not self.closed:
            self.put(message)
            self.flush()


class _Request:
    """A call that came with its items, and waits for their answer."""

    def __init__(self) -> None:
        self.outcome: asyncio.Future[BatchResult | Loss] = asyncio.Future()

    def tell(self, message: FromStation | Refusal) -> None:
        if isinstance(message, Answer) and not self.outcome.done():
            self.outcome.set_result(message.outcome)


class WorkService:
    """Serves the Work and Offload calls, and `infer` for the doors of other protocols."""

    def __init__(self, station: Station, workers: Workers | None) -> None:
        self._station, self._scheduler, self._workers = station, station.scheduler, workers
        self._alarm = Alarm(self.advance)
        self._streams: set[_Stream] = set()
        self._readers = Tasks()
        self._stopped = False
        if workers is not None:
            workers.on_change = self.advance

    @property
    def ready(self) -> bool:
        """Work would be taken now."""
        scheduler = self._scheduler
        return self._workers is not None and scheduler.ready > 0 and not scheduler.is_draining

    def stop(self) -> None:
        self._stopped = True
        self._alarm.set(math.inf)
        for stream in self._streams:
            stream.close()

    async def drain(self, grace_s: float) -> None:
        """Take no more work, and return once the calls that run have been answered."""
        until = time.monotonic() + grace_s
        self._scheduler.drain(time.monotonic())
        self.advance()
        while time.monotonic() < until and (
            self._scheduler.calls_running or any(stream.is_sending for stream in self._streams)
        ):
            await asyncio.sleep(_DRAIN_LOOK_S)

    def advance(self) -> None:
        """Act on whatever has changed in the scheduler or among the workers."""
        scheduler = self._scheduler
        if self._stopped:
            return
        if self._workers is not None:
            scheduler.ready = self._workers.ready
        # Granting among a thousand devices takes a millisecond, which no worker should wait.
        for step in (scheduler.begin_calls, scheduler.advance):
            step(time.monotonic())
            for call in scheduler.take_begun():
                assert self._workers is not None
                self._workers.run(call.job, functools.partial(self._ended, call))
        for link, message in scheduler.take_outgoing():
            assert isinstance(link, _Stream | _Request)
            link.tell(message)
        self._alarm.set_by(scheduler.due)

    async def work(self, _: object, context: Any) -> None:
        """As in `AttendService.attend`, this task writes and another reads."""
        stream = _Stream()
        self._streams.add(stream)
        self._readers.start(self._read(stream, context))
        try:
            with contextlib.suppress(grpc.aio.BaseError, grpc.aio.InternalError):
                await stream.drain(context.write)
        finally:
            stream.close()
            self._streams.discard(stream)
            self._scheduler.leave(stream)
            self.advance()
        if (refusal := stream.refusal) is not None:
            context.set_code(_status(refusal.reason))
            context.set_details(refusal.text)

    async def offload(self, data: bytes, context: Any) -> bytes:
        station = self._station
        try:
            batch = codec.decode_batch(data)
        except codec.WireError as error:
            station.auction.rejected[error.reason] += 1
            await context.abort(_status(error.reason), str(error))
        if not station.claim(batch.grant):
            text = f"{batch.grant.user[:128]!r} holds no unused grant for slot {batch.grant.slot}"
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, text)
        if batch.handler not in station.handlers:
            self._scheduler.tally.endings["error"] += 1
            text = f"this server has no handler {batch.handler[:128]!r}"
            await context.abort(grpc.StatusCode.NOT_FOUND, text)
        job = Job(batch.handler, batch.items, batch.budget_s, limits.BATCH_BYTES, encoded=False)
        if isinstance(outcome := await self._request(batch.grant.user, job, None), Loss):
            if outcome in (Loss.EXPIRED, Loss.REFUSED):
                await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, f"not begun: {outcome}")
            await context.abort(grpc.StatusCode.UNAVAILABLE, f"the edge worker was lost: {outcome}")
        assert isinstance(outcome, BatchResult)
        response = codec.encode_result(outcome)
        count, size_bytes = self._scheduler.count_unsent, len(response)
        count(user := batch.grant.user, size_bytes)
        context.add_done_callback(lambda _: count(user, -size_bytes))
        return response

    async def infer(
        self, client: str, handler: str, item: bytes, deadline_s: float
    ) -> BatchResult | Loss:
        """One encoded item from a client that is no agent. Cancelling withdraws it."""
        return await self._request(client, Job(handler, [item], 0.0, limits.ITEM_BYTES), deadline_s)

    async def _request(self, user: str, job: Job, due_s: float | None) -> BatchResult | Loss:
        request = _Request()
        self._scheduler.request(request, user, job, due_s, time.monotonic())
        self._soon()
        try:
            return await request.outcome
        finally:
            self._scheduler.leave(request)

    def _soon(self) -> None:
        """Advance once all that has arrived together has been read: it may share a call."""
        if not self._stopped:
            self._alarm.set(-math.inf)

    def _ended(self, call: Call, outcome: BatchResult | Loss) -> None:
        self._scheduler.ended(call, outcome, time.monotonic())
        self.advance()

    async def _read(self, stream: _Stream, context: Any) -> None:
        unopened = asyncio.get_running_loop().call_later(CLAIM_S, stream.close)
        rested_at = -math.inf
        try:
            while not stream.closed and (data := await context.read()) is not grpc.aio.EOF:
                now, held = time.monotonic(), self._has_work(stream)
                self._take(stream, stream.read(data, now), now)
                held = held or self._has_work(stream)
                unopened.cancel()
                self._soon()
                stream.keep_at_most(self._scheduler.bytes_expected(stream))
                stream.flush()
                if not held or len(data) < _SMALL_FRAME_BYTES:
                    rested_at = max(rested_at, now - 1) + _IDLE_FRAME_S / (10 if held else 1)
                if rested_at > now:
                    await asyncio.sleep(rested_at - now)
        except codec.WireError as error:
            self._scheduler.refuse(stream, error.reason, str(error))
            self.advance()
        except (grpc.aio.BaseError, grpc.aio.InternalError):
            pass
        finally:
            unopened.cancel()
            stream.close()

    def _has_work(self, stream: _Stream) -> bool:
        session = self._scheduler.sessions.get(stream)
        return session is not None and len(session.grants) > session.unused

    def _take(self, stream: _Stream, messages: list[Message], now: float) -> None:
        scheduler = self._scheduler
        if stream not in scheduler.sessions:
            opening = messages.pop(0) if messages else None
            if not (isinstance(opening, Opening) and self._station.vouches_for(opening)):
                raise codec.WireError("open with a user that is in this cell", Reason.NO_GRANT)
            scheduler.open(stream, opening, stream)
        if len(messages) > _MESSAGES_PER_FRAME:
            raise codec.WireError("too many messages in one frame", Reason.FLOODING)
        for message in messages:
            if isinstance(message, Opening | Terms | Answer):
                raise codec.WireError(f"a device sends no {type(message).__name__} here")
            scheduler.receive(stream, message, now)


def _status(reason: Reason) -> grpc.StatusCode:
    if reason is Reason.NO_GRANT:
        return grpc.StatusCode.PERMISSION_DENIED
    return STATUS.get(reason, grpc.StatusCode.INVALID_ARGUMENT)
