"""The moving parts of an open Agent: its place in the cell, its thread and its way to the edge."""

import asyncio
import contextlib
import functools
import logging
import math
import time
from collections.abc import Coroutine
from typing import Any

import grpc

from user_agent.application.device import Device
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.local_thread import LocalThread
from user_agent.application.own_work import STINT_S
from user_agent.application.slot_work import SlotUser, offload
from user_agent.application.submissions import Chunk, Submission
from user_agent.application.work_stream import WorkStream
from user_agent.connection.client import connect
from user_agent.connection.dialing import Dialer
from whittle_common.base.errors import InputError, suggestion
from whittle_common.program.process import Alarm
from whittle_common.protocol.messages import Welcome
from whittle_common.protocol.work import Opening
from whittle_common.work.batches import BatchResult, Job

log = logging.getLogger("whittle_edge.agent")

_FIRST_CONTACT_S = 3.0
_COUNTERS_S = 1.0
_FAREWELL_S = 0.02


class Runtime:
    def __init__(self, device: Device, dialer: Dialer) -> None:
        self.loop = asyncio.get_running_loop()
        self._device, self._dialer, self._user = device, dialer, SlotUser(device)
        self._thread, self._thread_is_busy = LocalThread(), False
        self._is_open = self._closed = False
        self._alarm, self._counting = Alarm(self._advance), Alarm(self._tell_counters)
        self._tasks_told = device.accounts.tasks
        self._tasks: set[asyncio.Task[None]] = set()
        self._client = connect(self._user, dialer, standing=True)
        self._client.on_change, self._client.outlives_server = self._on_change, True
        self._stay: Welcome | None = None
        self._stream: WorkStream | None = None
        self._channel: grpc.aio.Channel | None = None
        self._contact = asyncio.Event()
        self._refusal: Exception | None = None
        self._retried: set[str] = set()
        device.backlog.on_retry = self._warn_of_retry
        self._spawn(self._attend())

    async def open(self) -> None:
        """Wait for the handlers' set-up, and to be welcomed, refused, or find the server away."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._contact.wait(), _FIRST_CONTACT_S)
        if fault := self._refusal or await asyncio.shield(self._thread.ready):
            raise fault
        self._is_open = True

    def add(self, submission: Submission) -> None:
        if self._refusal is not None:
            raise self._refusal
        handler, stay = submission.handler, self._stay
        if stay is not None and handler.name not in stay.handlers:
            offered = stay.handlers
            hint = (
                suggestion(handler.name, offered) if offered else "start it with --handlers MODULE"
            )
            raise InputError(f"the server has no handler {handler.name!r}; {hint}")
        if stay is not None and not stay.standing and not submission.all_bytes:
            raise InputError(
                "this server takes only bytes as items; upgrade it, or give it a policy other "
                "than stlw"
            )
        self._device.backlog.add(submission)
        self.soon()

    def soon(self) -> None:
        """Advance once the callers that are ready have had their turn: they are planned as one."""
        if not self._closed:
            self._alarm.set(-math.inf)

    async def close(self) -> None:
        """Submissions that are still open end now, with what they have."""
        self._closed = True
        self._device.backlog.close()
        self._thread.stop()
        self._device.own_work.share = None
        self._alarm.set(math.inf)
        self._counting.set(math.inf)
        if self._stay is not None and self._tasks_told != self._device.accounts.tasks:
            self._tell_counters()
            await asyncio.sleep(_FAREWELL_S)
        self._client.on_change = lambda: None
        self._client.stop()
        self._move(None)
        await asyncio.wait(self._tasks or [self._spawn(asyncio.sleep(0))])

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self.loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _attend(self) -> None:
        try:
            await self._client.run()
        except Exception as error:
            # While opening, the caller gets the error itself.
            if self._is_open:
                log.error("open submissions finish locally, and new ones are refused: %s", error)
            self._refusal = error
            self._move(None)
        self._contact.set()

    def _on_change(self) -> None:
        client, device = self._client, self._device
        stay = client.welcome if client.host.joined and not client.host.finished else None
        if stay is not self._stay:
            self._move(stay)
        if client.trouble or (stay is not None and not stay.standing):
            self._contact.set()
        granted, self._user.granted = self._user.granted, False
        if granted and self._channel and (share := device.lend_for_slot(time.monotonic())):
            grant = client.host.grant(0, device.name)
            call = self._spawn(offload(device, self._channel, share, grant))
            call.add_done_callback(lambda _: self.soon())
            self.soon()

    def _move(self, stay: Welcome | None) -> None:
        """The way to the edge lasts as long as one stay in a cell."""
        device = self._device
        if self._stream is not None:
            self._stream.stop()
        if self._channel is not None:
            self._spawn(self._channel.close())
        self._stay, self._stream, self._channel, device.reach = stay, None, None, None
        if stay is not None and stay.standing:
            opening = Opening(stay.epoch, device.name, self._client.host.hello(0).token)
            dial = self._dialer.channel
            self._stream = WorkStream(device, dial, opening, stay.handlers, self._advance)
            self._spawn(self._stream.run())
        elif stay is not None and stay.pace_s is not None:
            device.reach = EdgeEstimate.by_the_slot(stay.handlers, device.journeys, stay.pace_s)
            self._channel = self._dialer.channel()
            self._channel.get_state(try_to_connect=True)
        self.soon()

    def _advance(self) -> None:
        if self._closed:
            return
        device, now = self._device, time.monotonic()
        share = device.advance(now)
        if device.fault is not None:
            self._refusal, device.fault = device.fault, None
            self._client.stop(self._refusal)
        if self._stream is not None:
            self._stream.send()
        if share is not None:
            self._begin(share)
        if device.reach is not None:
            self._contact.set()
        if device.accounts.tasks != self._tasks_told:
            # A station takes only a few reports a slot, however long its slots are.
            self._counting.set_by(now + max(_COUNTERS_S, device.accounts.pace_s / 2))
        self._alarm.set_by(device.due)

    def _begin(self, share: Chunk) -> None:
        if self._thread_is_busy:
            log.warning("a handler has not returned on the device; going on with a new thread")
            self._thread.stop()
            self._thread = LocalThread()
        self._thread_is_busy = True
        job = Job(share.first.handler.name, share.items, 2 * max(STINT_S, share.expected_s))
        self._thread.run(job, functools.partial(self._worked, self._thread, share))

    def _worked(
        self, thread: LocalThread, share: Chunk, outcome: BatchResult, cause: BaseException | None
    ) -> None:
        self._thread_is_busy &= thread is not self._thread
        self._device.back_from_device(share, outcome, cause, time.monotonic())
        self._advance()

    def _warn_of_retry(self, handler: str, why: str) -> None:
        if handler not in self._retried:
            self._retried.add(handler)
            log.warning("%r failed at the edge, so the device does such items: %s", handler, why)

    def _tell_counters(self) -> None:
        self._tasks_told = self._device.accounts.tasks
        self._client.apply(self._client.host.tell_counters)
