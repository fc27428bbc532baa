"""The load generator: a process whose real agents make their offers on the wall clock."""

import asyncio
import contextlib
import dataclasses
import itertools
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from whittle_common.base.errors import HandlerError, RunError
from whittle_common.program.process import allow_connections, run_loop
from whittle_common.program.tls import TlsFiles
from whittle_edge.live.children import Tell
from whittle_edge.sizing import emulation
from whittle_edge.sizing.items import sample_items
from whittle_edge.sizing.schedule import Ending, Offer
from whittle_edge.sizing.workload import Stage, Workload

_OPENING_AT_ONCE = 25
_LOOK_S = 0.05

Connect = Callable[[Workload, list[str], str], Any]
"""From the workload, the stations' addresses and a device's name, to something like an Agent."""


@dataclass(frozen=True)
class Agents:
    """Makes our own agents. `pattern` turns a device's name into its id."""

    pattern: tuple[str, str] = ("", "")
    tls: TlsFiles = field(default_factory=TlsFiles)

    def __call__(self, workload: Workload, addresses: list[str], name: str) -> Any:
        from user_agent.application.agent import Agent

        options: dict[str, Any] = dataclasses.asdict(self.tls)
        if len(addresses) > 1:
            options["spread"] = workload.spread
        return Agent(addresses, id=name.join(self.pattern), policy=workload.policy, **options)


@dataclass
class Generated:
    """What one process made of its offers, in their order."""

    endings: list[Ending]
    lags_s: list[float]
    """How long after its time each offer was made."""
    cpu_share: float = 0.0
    first_error: str | None = None


def generate(
    tell: Tell,
    workload: Workload,
    offers: Sequence[Offer],
    connect: Connect,
    addresses: list[str],
    patience_s: float,
) -> Generated:
    """Tells "ready", hears when to start, and then tells "at" with each second that passes."""
    logging.disable(logging.WARNING)
    emulation.is_device = True
    emulation.register(workload)
    for stage in workload.stages:
        if stage.items is not None:
            sample_items(stage.items)
    names = dict.fromkeys(offer.device for offer in offers)
    allow_connections(0)
    agents = {name: connect(workload, addresses, name) for name in names}
    return run_loop(_Generator(tell, workload, agents).run(offers, addresses, patience_s))


class _Generator:
    def __init__(self, tell: Tell, workload: Workload, agents: dict[str, Any]) -> None:
        self._tell, self._workload, self._agents = tell, workload, agents
        self._numbers, self._start, self._wall_start = itertools.count(), 0.0, 0.0
        self._generated = Generated([], [])

    async def run(
        self, offers: Sequence[Offer], addresses: list[str], patience_s: float
    ) -> Generated:
        opened: list[Any] = []
        try:
            await self._open(opened, addresses, patience_s)
            self._tell("ready", None)
            self._start = await asyncio.to_thread(self._tell.hear)
            self._wall_start = time.time() + self._start - time.monotonic()
            cpu_s = time.process_time()
            await self._offer_all(offers)
            took_s = max(time.monotonic() - self._start, 1)
            self._generated.cpu_share = (time.process_time() - cpu_s) / took_s
        finally:
            closing = [asyncio.create_task(agent.__aexit__(None, None, None)) for agent in opened]
            if closing:
                await asyncio.wait(closing, timeout=patience_s)
        return self._generated

    async def _open(self, opened: list[Any], addresses: list[str], patience_s: float) -> None:
        waiting = list(self._agents.values())

        async def open_some() -> None:
            while waiting:
                agent = await waiting.pop().__aenter__()
                opened.append(agent)
                give_up = time.monotonic() + patience_s
                while not agent.stats().connected:
                    if time.monotonic() > give_up:
                        raise RunError(
                            f"an agent could not reach the edge at {', '.join(addresses)} in "
                            f"{patience_s:g} s; is a station with --handlers there?"
                        )
                    await asyncio.sleep(_LOOK_S)
                self._tell("opened", None)

        await asyncio.gather(*(open_some() for _ in range(_OPENING_AT_ONCE)))

    async def _offer_all(self, offers: Sequence[Offer]) -> None:
        endings = self._generated.endings = [Ending(0.0, "unanswered")] * len(offers)
        running: set[asyncio.Task[None]] = set()
        faults: list[Exception] = []

        async def make(number: int, offer: Offer) -> None:
            try:
                endings[number] = await self._offer(offer)
            except Exception as error:
                faults.append(error)

        ticking = asyncio.create_task(self._tick())
        for number, offer in enumerate(offers):
            await asyncio.sleep(self._start + offer.at_s - time.monotonic())
            if faults:
                break
            task = asyncio.create_task(make(number, offer))
            running.add(task)
            task.add_done_callback(running.discard)
        if running and not faults:
            await asyncio.wait(running, timeout=max(offer.deadline_s for offer in offers) + 5)
        ticking.cancel()
        if faults:
            raise faults[0]

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._tell("at", time.monotonic() - self._start)

    async def _offer(self, offer: Offer) -> Ending:
        """Its deadline counts from when it should have been made, so that a lag is not hidden."""
        agent, stages = self._agents[offer.device], self._workload.devices[offer.kind].stages
        items = list(map(self._items, stages, offer.sizes))
        now = time.monotonic()
        began = min(self._start + offer.at_s, now)
        self._generated.lags_s.append(now - began)
        if (left_s := began + offer.deadline_s - now) <= 0:
            return Ending(now - began, "load_generator")
        try:
            cause = await _submit(agent, [str(stage.handler) for stage in stages], items, left_s)
        except HandlerError as error:
            self._generated.first_error = self._generated.first_error or str(error)
            cause = "error"
        latency_s = time.monotonic() - began
        is_noticed_late = cause is None and latency_s > offer.deadline_s
        return Ending(latency_s, "load_generator" if is_noticed_late else cause)

    def _items(self, stage: Stage, sizes: tuple[float, ...]) -> list[Any]:
        if stage.items is None:
            return [emulation.make_item(self._workload, stage, s, self._wall_start) for s in sizes]
        items = sample_items(stage.items)
        return [items[next(self._numbers) % len(items)] for _ in sizes]


async def _submit(
    agent: Any, handlers: list[str], items: list[list[Any]], deadline_s: float
) -> str | None:
    """Why the offer missed its deadline, if it did."""
    async with contextlib.AsyncExitStack() as stack:
        submitter, terms = agent, {"deadline_s": deadline_s}
        if len(handlers) > 1:
            submitter, terms = await stack.enter_async_context(agent.job(**terms)), {}
        for handler, its_items in zip(handlers, items, strict=True):
            outcome = await submitter.submit(handler, its_items, **terms)
            if not outcome.on_time:
                return str(outcome.cause)
    return None
