"""The application's view of a cell: submit items, get results."""

import asyncio
import math
import os
import socket
import time
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

from user_agent.application import streaming
from user_agent.application.blocking import background_loop, refuse_if_forked, wait_for
from user_agent.application.costs import Costs, EnergyModel
from user_agent.application.device import Device
from user_agent.application.figures import AgentStats, Figures
from user_agent.application.runtime import Runtime
from user_agent.application.submissions import Outcome, Submission
from user_agent.connection.dialing import Dialer
from user_agent.learning import LEARNERS
from whittle_common.base import limits
from whittle_common.base.errors import HandlerError, InputError
from whittle_common.model.scenario import Scenario
from whittle_common.program.tls import TlsFiles
from whittle_common.work import values
from whittle_common.work.handlers import Handler, find_handler

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

_File = str | os.PathLike[str] | None
_MOST_REQUEUES = 1_000_000
_LONGEST_S = 1e9


class Agent:
    """One device in a cell. Open it with `async with`, or with `with` for the blocking forms.

    `server` may name several stations, in order of preference. `speedup` is a first guess at how
    much faster the edge is. `policy` names the file of the server's policy, if that is a plug-in.
    `learner` takes over from `energy` once `observe_saving` is called. A Prometheus `registry` is
    given the agent's figures. With the server away, the agent works locally and keeps trying.
    """

    def __init__(
        self,
        server: str | Sequence[str] = "127.0.0.1:50051",
        *,
        id: str | None = None,
        speedup: float = 4,
        energy: EnergyModel | None = None,
        learner: str = "tracking",
        policy: str = "whittle",
        tls_ca: _File = None,
        tls_cert: _File = None,
        tls_key: _File = None,
        registry: "CollectorRegistry | None" = None,
    ) -> None:
        name = socket.gethostname() if id is None else id
        if not isinstance(name, str):
            raise InputError(f"id must be text, not {name!r}")
        if fault := limits.name_fault(name):
            raise InputError(f"id: {fault}")
        self._speedup = _positive("speedup", speedup)
        LEARNERS.find(learner)
        tls = TlsFiles().replace(tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key)
        scenario = Scenario(policy=policy, learner=learner)
        stations = server if _is_many(server) else [server]
        self._dialer = Dialer(",".join(map(str, stations)), tls)
        self._device = Device(name, scenario, energy or EnergyModel(), time.monotonic())
        self._costs: dict[Handler, Costs] = {}
        self._figures = Figures()
        self._runtime: Runtime | None = None
        if registry is not None:
            from user_agent.application.exporting import export

            export(registry, name, self.stats, self._figures)

    async def __aenter__(self) -> Self:
        refuse_if_forked()
        if self._runtime is not None:
            raise InputError("this agent is open already")
        self._runtime = Runtime(self._device, self._dialer)
        try:
            await self._runtime.open()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        runtime, self._runtime = self._open(), None
        await runtime.close()

    def __enter__(self) -> Self:
        loop = background_loop()
        return wait_for(self.__aenter__(), loop)

    def __exit__(self, *_: object) -> None:
        loop = background_loop()
        wait_for(self.__aexit__(), loop)

    async def submit(
        self,
        name: str,
        items: Iterable[Any],
        *,
        deadline_s: float,
        requeue_s: float | None = None,
        requeues: int = 1,
    ) -> Outcome:
        """Run the named handler on each item, here or at the edge, within `deadline_s` from now.

        At a missed deadline this returns what is finished; or, with `requeue_s`, the rest is
        queued again with so many seconds more, up to `requeues` times. Raises HandlerError if the
        handler raises.
        """
        runtime, began = self._open(), time.monotonic()
        if asyncio.get_running_loop() is not runtime.loop:
            raise InputError("this agent was opened on another event loop; use submit_blocking")
        handler, deadline = find_handler(name), began + _positive("deadline_s", deadline_s)
        ending: asyncio.Future[Outcome] = runtime.loop.create_future()

        def end(result: Outcome | HandlerError) -> None:
            self._figures.note(result, time.monotonic() - began)
            if ending.done():
                return
            if isinstance(result, HandlerError):
                ending.set_exception(result)
            else:
                ending.set_result(result)

        if (costs := self._costs.get(handler)) is None:
            costs = self._costs[handler] = Costs(self._speedup, handler.on_device is not None)
        submission = Submission(handler, *_encoded(items), costs, began, deadline, end)
        if requeue_s is not None:
            submission.extension_s = _positive("requeue_s", requeue_s)
            if not isinstance(requeues, Real):
                raise InputError(f"requeues must be a whole number, not {requeues!r}")
            submission.extensions = min(max(requeues, 0), _MOST_REQUEUES)
        runtime.add(submission)
        try:
            return await ending
        finally:
            if submission.is_open:
                self._device.backlog.withdraw(submission)
                runtime.soon()

    def submit_blocking(
        self,
        name: str,
        items: Iterable[Any],
        *,
        deadline_s: float,
        requeue_s: float | None = None,
        requeues: int = 1,
    ) -> Outcome:
        """`submit`, for any thread but that of the agent's own event loop."""
        loop, items = self._open().loop, _listed(items)
        work = self.submit(
            name, items, deadline_s=deadline_s, requeue_s=requeue_s, requeues=requeues
        )
        return wait_for(work, loop)

    def map(
        self,
        name: str,
        frames: streaming.Frames,
        *,
        deadline_s: float,
        in_flight: int = 4,
        skip: bool = False,
    ) -> AsyncGenerator[Outcome]:
        """One outcome for each frame, in order, each due `deadline_s` after the frame was read.

        With `in_flight` frames out, reading waits. With `skip` it goes on, as a live camera
        should, and those frames come back unfinished.
        """
        self._open()
        find_handler(name)
        _positive("deadline_s", deadline_s)
        if not (isinstance(in_flight, int) and in_flight >= 1):
            raise InputError(f"in_flight must be a whole number above 0, not {in_flight!r}")
        if not isinstance(frames, AsyncIterable):
            _check_many("frames", frames)

        async def submit(frame: Any) -> Outcome:
            return await self.submit(name, [frame], deadline_s=deadline_s)

        return streaming.outcomes(frames, submit, in_flight, skip)

    def map_blocking(
        self,
        name: str,
        frames: Iterable[Any],
        *,
        deadline_s: float,
        in_flight: int = 4,
        skip: bool = False,
    ) -> Iterator[Outcome]:
        """`map`, for any thread but that of the agent's own event loop."""
        loop = self._open().loop
        outcomes = self.map(name, frames, deadline_s=deadline_s, in_flight=in_flight, skip=skip)

        async def step() -> Outcome | None:
            return await anext(outcomes, None)

        try:
            while (outcome := wait_for(step(), loop)) is not None:
                yield outcome
        finally:
            if loop.is_running():
                asyncio.run_coroutine_threadsafe(outcomes.aclose(), loop)

    def stats(self) -> AgentStats:
        """Safe from any thread."""
        device = self._device
        return self._figures.stats(device.reach is not None, len(device.backlog.submissions))

    def observe_saving(self, saving_mj: float) -> None:
        """Tell the learner what one offloaded batch was measured to save. Safe from any thread."""
        if not (isinstance(saving_mj, Real) and math.isfinite(saving_mj)):
            raise InputError(f"saving_mj must be a finite number, not {saving_mj!r}")
        self._open().loop.call_soon_threadsafe(self._device.accounts.observe, float(saving_mj))

    def _open(self) -> Runtime:
        if self._runtime is None:
            raise InputError("this agent is not open: use it inside `async with` or `with`")
        refuse_if_forked()
        return self._runtime


def _positive(name: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    return min(float(value), _LONGEST_S)


def _is_many(items: object) -> bool:
    is_one = isinstance(items, bytes | bytearray | memoryview | str | Mapping)
    return isinstance(items, Iterable) and not is_one and getattr(items, "ndim", 1) != 0


def _check_many(what: str, items: object) -> None:
    # Going through a data frame gives its columns or their names, and not its rows.
    if hasattr(items, "columns"):
        raise InputError(f"{what} must be a list; give a column of this table, or its .to_numpy()")
    if isinstance(items, AsyncIterable):
        raise InputError(f"{what} must be a list; a stream of them goes to agent.map")
    if not _is_many(items):
        kind = type(items).__name__
        raise InputError(
            f"{what} must be a list of bytes or other values; put one {kind} in a list"
        )


def _listed(items: Iterable[Any]) -> list[Any]:
    _check_many("items", items)
    return list(items)


def _encoded(items: Iterable[Any]) -> tuple[list[bytes], bool]:
    """And whether all of them are bytes."""
    listed, encoded = _listed(items), []
    for position, item in enumerate(listed):
        try:
            encoded.append(values.encode(item, limits.ITEM_BYTES))
        except values.TooLarge as error:
            raise InputError(f"item {position} is too large: {error}; split it") from None
        except values.BadValue as error:
            raise InputError(f"item {position} cannot be sent: {error}") from None
    return encoded, all(isinstance(item, bytes | bytearray | memoryview) for item in listed)
