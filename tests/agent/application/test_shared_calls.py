"""What sharing a call must not change, with a real station and real workers."""

import asyncio
import signal

import numpy as np
import pytest

from harness.trouble import order
from harness.troubled_site import Site
from tests.agent.application import sharing
from tests.support import ROOT, until, write
from whittle_edge import HandlerError

DEADLINE_S = 60


class Cell:
    """Four devices at a station whose one server a fifth can keep busy."""

    def __init__(self, station, agents, folder):
        self.station, (self._holder, *self.agents) = station, agents
        self._folder, self._held = folder, 0

    async def together(self, handler, items):
        """Each device's item waits at the station before any begins. Returns their tasks."""
        self._held += 1
        holding = self._submit(self._holder, "plain", order(self._held, "wait", self._folder))
        await until((self._folder / f"{self._held}.began").exists)
        tasks = [
            self._submit(agent, handler, item)
            for agent, item in zip(self.agents, items, strict=True)
        ]
        await until(lambda: self.station.metrics()["batches_waiting"] == len(items))
        (self._folder / f"{self._held}.go").touch()
        await holding
        return tasks

    def _submit(self, agent, handler, item):
        return asyncio.create_task(agent.submit(handler, [item], deadline_s=DEADLINE_S))


@pytest.fixture
async def cell(processes, tmp_path):
    config = write(tmp_path / "station.toml", "servers = 1\nhandler_timeout = 150\n")
    station = processes.server("--handlers", sharing.__name__, "--config", config, cwd=ROOT)
    async with Site(processes) as site:
        agents = [await site.agent(station.address, f"device-{number}") for number in range(5)]
        for agent in agents:
            await agent.submit("batched", [order("first")], deadline_s=DEADLINE_S)
        yield Cell(station, agents, tmp_path)


async def results_of(tasks):
    return [outcome.results[0] for outcome in await asyncio.gather(*tasks)]


async def test_like_arrays_share_a_call_unless_the_handler_forbids_it(cell):
    kinds = [((4, 4), "uint8"), ((4, 4), "uint8"), ((4, 4), "float32"), ((2, 8), "uint8")]
    frames = [np.full(shape, number, dtype) for number, (shape, dtype) in enumerate(kinds)]
    for handler, first, second in ("stack", [0, 1], [0, 1]), ("stack apart", [0], [1]):
        await cell.agents[0].submit(handler, frames[:1], deadline_s=DEADLINE_S)
        assert await results_of(await cell.together(handler, frames)) == [
            [0, "uint8", first],
            [1, "uint8", second],
            [2, "float32", [2]],
            [3, "uint8", [3]],
        ]
    assert cell.station.metrics()["handler_run_seconds_count:stack"] == 4


@pytest.mark.parametrize(
    ("how", "what", "complaint"),
    [
        ("raise", 0, "the secret of bad"),
        pytest.param("crash", 0, "its worker died", marks=pytest.mark.slow),
        pytest.param("swell", 33_000_000, "past the limit", marks=pytest.mark.slow),
    ],
)
async def test_a_bad_item_fails_only_its_own_device(cell, how, what, complaint):
    items = [order("a"), order("bad", how, what), order("b"), order("c")]
    first, bad, *rest = await cell.together("batched", items)
    assert await results_of([first, *rest]) == [b"a", b"b", b"c"]
    with pytest.raises(HandlerError, match=complaint):
        await bad
    metrics = cell.station.metrics()
    calls, items = (metrics[f"handler_batch_items_{what}:batched"] for what in ("count", "sum"))
    assert items > calls, "no call was shared"
    # Five to begin with, then each device's twice, and the agent's own retry after a crash.
    assert items <= 5 + 2 * 4 + 1


@pytest.mark.slow
async def test_those_who_share_a_call_that_hangs_get_their_next_items_through(cell, tmp_path):
    items = [order("a"), order("hangs", "wait", tmp_path), order("b"), order("c")]
    tasks = await cell.together("batched", items)
    await until((tmp_path / "hangs.began").exists)
    await until(lambda: cell.station.metrics()["longest_batch_seconds"] > 2)
    assert not any(task.done() for task in tasks), "the call was not shared"
    write(tmp_path / "station.toml", "servers = 2\nhandler_timeout = 150\n")
    cell.station.send_signal(signal.SIGHUP)
    outcome = await cell.agents[0].submit("batched", [order("next")], deadline_s=DEADLINE_S)
    assert outcome.results == [b"next"]
    (tmp_path / "hangs.go").touch()
    assert await results_of(tasks) == [b"a", b"hangs", b"b", b"c"]
