"""The application's view of a cell: submit items, get results."""

import asyncio
import functools
import logging
import math
import os
import socket
import time
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Iterator, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

from user_agent.application.blocking import background_loop, refuse_if_forked, wait_for
from user_agent.application.costs import EnergyModel
from user_agent.application.device import Device
from user_agent.application.figures import AgentStats, Figures
from user_agent.application.items import Encoded, check_many, encoded, is_many, positive
from user_agent.application.job import StagedJob
from user_agent.application.outcomes import Outcome
from user_agent.application.runtime import Runtime
from user_agent.application.stages import Stages
from user_agent.application.streaming import Frames, FrameStream, WhenFull
from user_agent.connection.dialing import Dialer
from user_agent.learning import LEARNERS
from whittle_common.base import limits
from whittle_common.base.errors import HandlerError, InputError, suggestion
from whittle_common.model.scenario import Scenario
from whittle_common.program.tls import TlsFiles
from whittle_common.work.handlers import HANDLERS, Handler, find_handler

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

log = logging.getLogger("whittle_edge.agent")

_File = str | os.PathLike[str] | None
_MOST_REQUEUES = 1_000_000


class Agent:
    """One device in a cell. Open it with `async with`, or with `with` for the blocking forms.

    `server` may name several stations. The agent uses the first that answers, or with `spread`
    shares its work among all. `token` is for a station with `--tokens`. `speedup` is a first guess
    at how much faster the edge is. `policy` names the file of the server's policy, if that is a
    plug-in. `learner` takes over from `energy` once `observe_saving` is called. A Prometheus
    `registry` is given the agent's figures. With the server away, the agent works locally and keeps
    trying.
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
        token: str | None = None,
        spread: bool = False,
    ) -> None:
        name = socket.gethostname() if id is None else id
        if not isinstance(name, str):
            raise InputError(f"id must be text, not {name!r}")
        if fault := limits.name_fault(name):
            raise InputError(f"id: {fault}")
        speedup = positive("speedup", speedup)
        LEARNERS.find(learner)
        tls = TlsFiles().replace(tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key)
        scenario = Scenario(policy=policy, learner=learner)
        stations = server if is_many(server) else [server]
        self._dialers = [Dialer(",".join(map(str, stations)), tls, token)]
        if spread and len(addresses := self._dialers[0].addresses) > 1:
            self._dialers = [Dialer(str(address), tls, token) for address in addresses]
        self._device = Device(name, scenario, energy or EnergyModel(), time.monotonic(), speedup)
        self._only_at_edge: dict[str, Handler] = {}
        self._figures = Figures()
        self._runtime: Runtime | None = None
        if registry is not None:
            from user_agent.application.exporting import export

            export(registry, name, self.stats, self._figures)

    async def __aenter__(self) -> Self:
        refuse_if_forked()
        if self._runtime is not None:
            raise InputError("this agent is open already")
        self._runtime = Runtime(self._device, self._dialers)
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
        began = time.monotonic()
        self._handler(name)
        deadline, requeueing = began + positive("deadline_s", deadline_s), (requeue_s, requeues)
        return await self._submit(name, encoded(items), began, deadline, requeueing)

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
        loop, began = self._open().loop, time.monotonic()
        deadline, requeueing = began + positive("deadline_s", deadline_s), (requeue_s, requeues)
        return wait_for(self._submit(name, encoded(items), began, deadline, requeueing), loop)

    def job(self, *, deadline_s: float) -> StagedJob:
        """Stages that share one deadline, which runs from when the job is opened.

        A stage bids for the work that has usually followed it, and leaves time for that work.
        """
        loop, deadline_s = self._open().loop, positive("deadline_s", deadline_s)
        return StagedJob(
            loop,
            begin=lambda: self._device.stages(time.monotonic() + deadline_s),
            submit=lambda name, items, began, stages: self._submit(
                name, items, began, stages.deadline, stages=stages
            ),
        )

    def map(
        self,
        name: str,
        frames: Frames,
        *,
        deadline_s: float,
        in_flight: int = 4,
        skip: bool = False,
        newest: bool = False,
    ) -> AsyncGenerator[Outcome]:
        """One outcome for each frame, in order, each due `deadline_s` after the frame was read.

        With `in_flight` frames out, reading waits. For a live camera it must go on: `newest` then
        drops the oldest frames and `skip` the newest. A dropped frame comes back unfinished.
        """
        self._handler(name)
        deadline_s = positive("deadline_s", deadline_s)
        if not (isinstance(in_flight, int) and in_flight >= 1):
            raise InputError(f"in_flight must be a whole number above 0, not {in_flight!r}")
        if not isinstance(frames, AsyncIterable):
            check_many("frames", frames)
        if skip and newest:
            raise InputError("give skip or newest, not both")
        when_full: WhenFull = "newest" if newest else "skip" if skip else "wait"

        async def submit(item: Encoded, read_at: float) -> Outcome:
            return await self._submit(name, item, read_at, read_at + deadline_s, is_counted=False)

        stream = FrameStream(submit, self._figures.note, deadline_s, in_flight, when_full)
        return stream.outcomes(frames)

    def map_blocking(
        self,
        name: str,
        frames: Iterable[Any],
        *,
        deadline_s: float,
        in_flight: int = 4,
        skip: bool = False,
        newest: bool = False,
    ) -> Iterator[Outcome]:
        """`map`, for any thread but that of the agent's own event loop."""
        loop = self._open().loop
        outcomes = self.map(
            name, frames, deadline_s=deadline_s, in_flight=in_flight, skip=skip, newest=newest
        )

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
        return self._figures.stats(bool(device.edges), len(device.backlog.submissions))

    def observe_saving(self, saving_mj: float) -> None:
        """Tell the learner what one upload was measured to save. Safe from any thread."""
        if not (isinstance(saving_mj, Real) and math.isfinite(saving_mj)):
            raise InputError(f"saving_mj must be a finite number, not {saving_mj!r}")
        self._open().loop.call_soon_threadsafe(self._device.accounts.observe, float(saving_mj))

    async def _submit(
        self,
        name: str,
        items: Encoded,
        began: float,
        deadline: float,
        requeueing: tuple[float | None, int] = (None, 0),
        stages: Stages | None = None,
        is_counted: bool = True,
    ) -> Outcome:
        runtime = self._open()
        if asyncio.get_running_loop() is not runtime.loop:
            raise InputError("this agent was opened on another event loop; use submit_blocking")
        ending: asyncio.Future[Outcome] = runtime.loop.create_future()
        end = functools.partial(self._end, ending, is_counted)
        submission = self._device.submission(self._handler(name), *items, (began, deadline), end)
        requeue_s, requeues = requeueing
        if requeue_s is not None:
            submission.extension_s = positive("requeue_s", requeue_s)
            if not isinstance(requeues, Real):
                raise InputError(f"requeues must be a whole number, not {requeues!r}")
            submission.extensions = min(max(requeues, 0), _MOST_REQUEUES)
        runtime.add(submission, stages)
        try:
            return await ending
        finally:
            if submission.is_open:
                self._device.backlog.withdraw(submission)
                runtime.soon()

    def _end(
        self, ending: "asyncio.Future[Outcome]", is_counted: bool, result: Outcome | HandlerError
    ) -> None:
        if is_counted or isinstance(result, HandlerError):
            self._figures.note(result)
        if ending.done():
            return
        if isinstance(result, HandlerError):
            ending.set_exception(result)
        else:
            ending.set_result(result)

    def _handler(self, name: str) -> Handler:
        """One that only the station has, such as a model's file, runs only there."""
        runtime = self._open()
        if not isinstance(name, str) or name in HANDLERS:
            return find_handler(name)
        if name not in self._only_at_edge:
            offered = runtime.offered()
            # A program with no handler of its own may well start before its station.
            if name not in offered and (offered or HANDLERS):
                choices = suggestion(name, sorted({*offered, *HANDLERS}))
                away = "" if offered else ", and no station that may have it is in reach"
                raise InputError(f"unknown handler {name!r}; {choices}{away}")
            if not offered:
                log.warning("%r is not registered here, so its items wait for a station", name)
            self._only_at_edge[name] = Handler(name, at_edge=bytes, on_device=None, batch=None)
        return self._only_at_edge[name]

    def _open(self) -> Runtime:
        if self._runtime is None:
            raise InputError("this agent is not open: use it inside `async with` or `with`")
        refuse_if_forked()
        return self._runtime
