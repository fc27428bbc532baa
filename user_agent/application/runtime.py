"""The moving parts of an open Agent: its thread, its timers and its connections to stations."""

import asyncio
import contextlib
import functools
import logging
import math
import time
from collections.abc import Sequence

from user_agent.application.device import Device
from user_agent.application.local_thread import LocalThread
from user_agent.application.stages import Stages
from user_agent.application.station_connection import StationConnection
from user_agent.application.submissions import Chunk, Submission
from user_agent.connection.dialing import Dialer
from whittle_common.base.errors import InputError, suggestion
from whittle_common.program.process import Alarm
from whittle_common.work.batches import BatchResult

log = logging.getLogger("whittle_edge.agent")

_FIRST_CONTACT_S = 3.0
_COUNTERS_S = 1.0
_FAREWELL_S = 0.02


class Runtime:
    """Drives a Device on the running loop, at one station of each dialer."""

    def __init__(self, device: Device, dialers: Sequence[Dialer]) -> None:
        self.loop = asyncio.get_running_loop()
        self._device = device
        self._thread, self._thread_is_busy = LocalThread(), False
        self._closed = False
        self._alarm, self._counting = Alarm(self._advance), Alarm(self._tell_counters)
        self._tasks_told = device.accounts.tasks
        # Only the first station hears the counters, or each would count every task.
        self._stations = [
            StationConnection(device, dialer, dialer is dialers[0], self._advance, self.soon)
            for dialer in dialers
        ]
        for station in self._stations:
            station.spreads = len(dialers) > 1
        self._fault: Exception | None = None
        self._retried: set[str] = set()
        device.backlog.on_retry = self._warn_of_retry

    async def open(self) -> None:
        """Wait for the handlers' set-up, and to be welcomed, refused, or find the server away."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_CONTACT_S):
                for station in self._stations:
                    await station.contact.wait()
        refusals = (station.refusal for station in self._stations if station.refusal)
        if fault := next(refusals, None) or await asyncio.shield(self._thread.ready):
            raise fault
        for station in self._stations:
            station.logs_refusal = True

    def offered(self) -> set[str]:
        """The handlers of the stations that the device has joined."""
        return {name for station in self._stations for name in station.handlers}

    def add(self, submission: Submission, stages: Stages | None) -> None:
        stations, name = self._stations, submission.handler.name
        if fault := self._fault or (all(s.refusal for s in stations) and stations[0].refusal):
            raise fault
        joined = [station.welcome for station in stations if station.welcome is not None]
        if joined and not any(name in station.handlers for station in stations):
            offered = self.offered()
            hint = suggestion(name, offered) if offered else "start it with --handlers MODULE"
            raise InputError(f"the server has no handler {name!r}; {hint}")
        if joined and not submission.all_bytes and not any(cell.standing for cell in joined):
            raise InputError(
                "this server takes only bytes as items; upgrade it, or give it a policy other "
                "than stlw"
            )
        self._device.add(submission, stages)
        self.soon()

    def soon(self) -> None:
        """Advance once the callers that are ready have had their turn: they are planned as one."""
        if not self._closed:
            self._alarm.set(-math.inf)

    async def close(self) -> None:
        """Submissions that are still open end now, with what they have."""
        self._closed = True
        self._device.backlog.close(time.monotonic())
        self._thread.stop()
        self._device.own_work.chunk, self._device.own_work.job.budget_s = None, 0.0
        self._alarm.set(math.inf)
        self._counting.set(math.inf)
        if self._stations[0].welcome and self._tasks_told != self._device.accounts.tasks:
            self._tell_counters()
            await asyncio.sleep(_FAREWELL_S)
        await asyncio.gather(*(station.close() for station in self._stations))

    def _advance(self) -> None:
        if self._closed:
            return
        device, now = self._device, time.monotonic()
        chunk = device.advance(now)
        if device.fault is not None:
            self._fault, device.fault = device.fault, None
            for station in self._stations:
                station.fail(self._fault)
        for station in self._stations:
            station.send()
        if chunk is not None:
            self._begin(chunk)
        if device.accounts.tasks != self._tasks_told:
            # A station takes only a few reports a slot, however long its slots are.
            self._counting.set_by(now + max(_COUNTERS_S, device.accounts.pace_s / 2))
        # An early ring costs less than a new timer, unless the thread will report before it.
        (self._alarm.set_by if chunk is None else self._alarm.set)(device.due)

    def _begin(self, chunk: Chunk) -> None:
        if self._thread_is_busy:
            log.warning("a handler has not returned on the device; going on with a new thread")
            self._thread.stop()
            self._thread = LocalThread()
        self._thread_is_busy = True
        worked = functools.partial(self._worked, self._thread, chunk)
        self._thread.run(self._device.own_work.job, chunk.results, worked)

    def _worked(
        self, thread: LocalThread, chunk: Chunk, outcome: BatchResult, cause: BaseException | None
    ) -> None:
        self._thread_is_busy &= thread is not self._thread
        self._device.back_from_device(chunk, outcome, cause, time.monotonic())
        self._advance()

    def _warn_of_retry(self, handler: str, why: str) -> None:
        if handler not in self._retried:
            self._retried.add(handler)
            log.warning("%r failed at the edge, so the device does such items: %s", handler, why)

    def _tell_counters(self) -> None:
        self._tasks_told = self._device.accounts.tasks
        self._stations[0].tell_counters()
