"""The moving parts of an open Agent: its stream, its local thread and its calls to the edge."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

from user_agent.application.backlog import Share, Submission
from user_agent.application.device import Device
from user_agent.client import connect
from user_agent.dialing import Dialer
from whittle_common.base.errors import InputError, suggestion
from whittle_common.program.process import Alarm
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Batch, Grant
from whittle_common.work.batches import Job
from whittle_common.work.toolbox import Toolbox

log = logging.getLogger("whittle_edge.agent")

_FIRST_CONTACT_S = 3.0
_LOCAL_BUDGET_S = 0.05


class Runtime:
    def __init__(self, device: Device, dialer: Dialer) -> None:
        self.loop = asyncio.get_running_loop()
        self._device, self._backlog, self._dialer = device, device.backlog, dialer
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="whittle-edge-local")
        self._working_locally = self._closed = False
        self._alarm = Alarm(self._dispatch)
        self._tasks: set[asyncio.Task[None]] = set()
        self._client = connect(device, dialer)
        self._client.on_change, self._client.outlives_server = self._on_change, True
        self._edge: grpc.aio.Channel | None = None
        self._edge_epoch: int | None = None
        self._contact = asyncio.Event()
        self._refusal: Exception | None = None
        self._stream = self._spawn(self._attend())

    async def first_contact(self) -> None:
        """Wait to be welcomed, refused, or to find the server away."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._contact.wait(), _FIRST_CONTACT_S)
        if self._refusal is not None:
            raise self._refusal

    def add(self, submission: Submission) -> None:
        if self._refusal is not None:
            raise self._refusal
        name, offered = submission.handler, self._device.edge_handlers
        if self._client.host.joined and name not in offered:
            hint = suggestion(name, offered) if offered else "start it with --handlers MODULE"
            raise InputError(f"the server has no handler {name!r}; {hint}")
        self._backlog.add(submission)
        self._dispatch()

    async def close(self) -> None:
        """Submissions that are still open end now, with what they have."""
        self._closed = True
        for submission in self._backlog.submissions:
            submission.deadline, submission.extensions_s = -math.inf, []
        self._backlog.advance(time.monotonic())
        self._alarm.set(math.inf)
        self._client.stop()
        await self._stream
        if self._edge is not None:
            await self._edge.close()
        self._thread.shutdown(wait=False, cancel_futures=True)
        for task in self._tasks:
            task.cancel()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self.loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _attend(self) -> None:
        try:
            await self._client.run()
        except Exception as error:
            log.error("working locally from now on: %s", error)
            self._refusal = error
        self._contact.set()

    def _on_change(self) -> None:
        client, device = self._client, self._device
        if client.host.joined or client.trouble:
            self._contact.set()
        if client.welcome is not None and client.welcome.epoch != self._edge_epoch:
            self._edge_epoch, device.edge_handlers = client.welcome.epoch, client.welcome.handlers
            if self._edge is not None:
                self._spawn(self._edge.close())
            self._edge = self._dialer.channel()
            self._edge.get_state(try_to_connect=True)
        if device.granted:
            device.granted = False
            head = self._backlog.head
            if head is not None and head.handler in device.edge_handlers:
                share = self._backlog.take_for_edge(time.monotonic(), device.pace_s)
                assert share is not None
                self._spawn(self._offload(share, client.host.grant(0, device.names[0])))
                self._dispatch()

    def _dispatch(self) -> None:
        if self._closed:
            return
        now = time.monotonic()
        self._backlog.advance(now)
        if not self._working_locally and (share := self._backlog.take_for_device(now)):
            self._working_locally = True
            self._spawn(self._work_locally(share))
        self._alarm.set(self._backlog.due)

    async def _work_locally(self, share: Share) -> None:
        job = Job(share.submission.handler, share.items, _LOCAL_BUDGET_S, encoded=False)
        outcome, cause = await self.loop.run_in_executor(
            self._thread, Toolbox(on_device=True).run, job
        )
        self._working_locally = False
        self._backlog.returned(share, outcome, time.monotonic(), cause)
        self._dispatch()

    async def _offload(self, share: Share, grant: Grant) -> None:
        assert self._edge is not None
        submission, outcome = share.submission, None
        batch = Batch(grant, submission.handler, share.items, self._device.pace_s)
        # A late answer is of use, and worth timing, for as long as the submission is open.
        timeout_s = max(submission.deadline, share.overdue_at) - share.began
        try:
            call: Any = self._edge.unary_unary(codec.OFFLOAD)
            outcome = codec.decode_result(await call(codec.encode_batch(batch), timeout=timeout_s))
            self._device.credit(share, len(outcome.results))
        except (grpc.aio.AioRpcError, grpc.aio.UsageError, codec.WireError) as error:
            reason = error.details() if isinstance(error, grpc.aio.AioRpcError) else error
            log.info("%d items go back to the device: %s", len(share.positions), reason)
        finally:
            # Also when the call is cancelled, as it is if its channel closes.
            self._backlog.returned(share, outcome, time.monotonic(), None)
            self._dispatch()
