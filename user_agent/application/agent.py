"""The application's view of a cell: submit items, get results."""

import asyncio
import functools
import math
import os
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Coroutine, Iterable
from numbers import Real
from typing import Any, Self, TypeVar

from user_agent.application.backlog import Outcome, Submission
from user_agent.application.costs import EnergyModel, Timings
from user_agent.application.device import Device
from user_agent.application.runtime import Runtime
from user_agent.dialing import Dialer
from user_agent.learning import LEARNERS
from whittle_common.base import limits
from whittle_common.base.errors import HandlerError, InputError
from whittle_common.model.scenario import Scenario
from whittle_common.program.tls import TlsFiles
from whittle_common.work.handlers import find_handler

_Result = TypeVar("_Result")
_File = str | os.PathLike[str] | None
_MOST_REQUEUES = 1_000_000


class Agent:
    """One device in a cell. Open it with `async with`, or with `with` for the blocking form.

    `speedup` is a first guess at how much faster the edge is. `policy` names the file of the
    server's policy, if that is a plug-in. `learner` takes over from `energy` once
    `observe_saving` is called. With the server away, the agent works locally and keeps trying.
    """

    def __init__(
        self,
        server: str = "127.0.0.1:50051",
        *,
        id: str | None = None,
        speedup: float = 4,
        energy: EnergyModel | None = None,
        learner: str = "tracking",
        policy: str = "whittle",
        tls_ca: _File = None,
        tls_cert: _File = None,
        tls_key: _File = None,
    ) -> None:
        name = socket.gethostname() if id is None else id
        if fault := limits.name_fault(name):
            raise InputError(f"id: {fault}")
        _check_positive("speedup", speedup)
        LEARNERS.find(learner)
        tls = TlsFiles().replace(tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key)
        scenario = Scenario(policy=policy, learner=learner)
        self._dialer = Dialer(server, tls)
        self._device = Device(name, scenario, energy or EnergyModel(), time.monotonic)
        self._timings: dict[str, Timings] = defaultdict(lambda: Timings(speedup))
        self._runtime: Runtime | None = None

    async def __aenter__(self) -> Self:
        if self._runtime is not None:
            raise InputError("this agent is open already")
        self._runtime = Runtime(self._device, self._dialer)
        try:
            await self._runtime.first_contact()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        runtime, self._runtime = self._open(), None
        await runtime.close()

    def __enter__(self) -> Self:
        return _wait_for(self.__aenter__(), _background_loop())

    def __exit__(self, *_: object) -> None:
        _wait_for(self.__aexit__(), _background_loop())

    async def submit(
        self,
        name: str,
        items: Iterable[bytes],
        *,
        deadline_s: float,
        requeue_s: float | None = None,
        requeues: int = 1,
    ) -> Outcome:
        """Run the named handler on each item, here or at the edge, within `deadline_s` from now.

        At a missed deadline this returns what is finished; or, with `requeue_s`, the rest goes to
        the back of the queue with so many seconds more, up to `requeues` times. Raises
        HandlerError if the handler raises.
        """
        runtime, began = self._open(), time.monotonic()
        if asyncio.get_running_loop() is not runtime.loop:
            raise InputError("this agent was opened on another event loop; use submit_blocking")
        find_handler(name)
        _check_positive("deadline_s", deadline_s)
        extensions_s = []
        if requeue_s is not None:
            _check_positive("requeue_s", requeue_s)
            extensions_s = [requeue_s] * min(requeues, _MOST_REQUEUES)
        ending: asyncio.Future[Outcome] = runtime.loop.create_future()

        def end(result: Outcome | HandlerError) -> None:
            if ending.done():
                return
            if isinstance(result, HandlerError):
                ending.set_exception(result)
            else:
                ending.set_result(result)

        timings, deadline = self._timings[name], began + deadline_s
        submission = Submission(name, _checked(items), timings, deadline, extensions_s, end)
        runtime.add(submission)
        try:
            return await ending
        finally:
            self._device.backlog.withdraw(submission)

    def submit_blocking(
        self,
        name: str,
        items: Iterable[bytes],
        *,
        deadline_s: float,
        requeue_s: float | None = None,
        requeues: int = 1,
    ) -> Outcome:
        """`submit`, for any thread but that of the agent's own event loop."""
        loop, items = self._open().loop, _checked(items)
        work = self.submit(
            name, items, deadline_s=deadline_s, requeue_s=requeue_s, requeues=requeues
        )
        return _wait_for(work, loop)

    def observe_saving(self, saving_mj: float) -> None:
        """Tell the learner what one offloaded batch was measured to save. Safe from any thread."""
        if not (isinstance(saving_mj, Real) and math.isfinite(saving_mj)):
            raise InputError(f"saving_mj must be a finite number, not {saving_mj!r}")
        self._open().loop.call_soon_threadsafe(self._device.observe, float(saving_mj))

    def _open(self) -> Runtime:
        if self._runtime is None:
            raise InputError("this agent is not open: use it inside `async with` or `with`")
        return self._runtime


def _check_positive(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")


def _checked(items: Iterable[object]) -> list[bytes]:
    if isinstance(items, bytes | bytearray | str):
        raise InputError("items must be a list of bytes; put a single item in a list")
    checked = []
    for position, item in enumerate(items):
        if not isinstance(item, bytes | bytearray | memoryview):
            raise InputError(f"item {position} must be bytes, not {type(item).__name__}")
        checked.append(bytes(item))
        if (size := len(checked[-1])) > limits.BATCH_BYTES:
            raise InputError(
                f"item {position} is too large: {size:,} bytes, and the limit is "
                f"{limits.BATCH_BYTES:,}; split it"
            )
    return checked


@functools.cache
def _started_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="whittle-edge", daemon=True).start()
    return loop


_starting = threading.Lock()


def _background_loop() -> asyncio.AbstractEventLoop:
    """All blocking agents share one loop, since gRPC is unhappy with several."""
    with _starting:
        return _started_loop()


def _wait_for(work: Coroutine[Any, Any, _Result], loop: asyncio.AbstractEventLoop) -> _Result:
    if asyncio._get_running_loop() is loop:
        work.close()
        raise InputError("this would block the agent's own event loop; use `await agent.submit`")
    future = asyncio.run_coroutine_threadsafe(work, loop)
    try:
        return future.result()
    finally:
        future.cancel()
