"""The rival in the benchmarks does what is claimed for it."""

import asyncio
import os

import pytest

from examples.plain_queue import PlainDevice
from tests.examples import plain_handlers
from tests.support import PATIENCE_S, ROOT, until
from whittle_common.base.errors import HandlerError


def serve(processes, order):
    flags = ("--servers", 1, "--order", order, "--listen", "127.0.0.1:0")
    script = ROOT / "examples" / "plain_queue.py"
    server = processes.start("python", script, "--handlers", plain_handlers.__file__, *flags)
    return server.says(r"listening on (\S+): ")[1]


async def test_both_ends_share_a_job_and_many_small_ones(processes):
    async with PlainDevice(serve(processes, "deadline")) as device:

        def submit(items):
            return device.submit("plain-square", items, deadline_s=PATIENCE_S)

        whole = await submit(range(1000))
        assert whole.on_time and whole.results == [n * n for n in range(1000)]
        assert 0 < whole.offloaded < 1000
        singles = await asyncio.gather(*(submit([n]) for n in range(400)))
        assert [single.results for single in singles] == [[n * n] for n in range(400)]
        assert (await submit([])).on_time
        with pytest.raises(HandlerError, match="TypeError") as raised:
            await submit([1, "two", 3])
        assert raised.value.position == 1


@pytest.mark.parametrize(
    ("order", "expected"), [("arrival", ["lax", "urgent"]), ("deadline", ["urgent", "lax"])]
)
async def test_the_queue_keeps_its_order_and_drops_what_has_expired(
    processes, tmp_path, order, expected
):
    book, gate = tmp_path / "book", tmp_path / "gate"
    gate.touch()
    async with PlainDevice(serve(processes, order), chunks=9) as device:

        def sign(word, deadline_s):
            work = device.submit("plain-sign", [(str(book), word)], deadline_s=deadline_s)
            return asyncio.create_task(work)

        served = [sign("first", 90)]
        await until(book.exists)
        for word, deadline_s in (("lax", 120), ("urgent", 60)):
            served.append(sign(word, deadline_s))
            late = await sign("late", 0.3)
            assert not late.on_time and late.results == [None]
        gate.unlink()
        assert os.getpid() not in [o.results[0] for o in await asyncio.gather(*served)]
    assert book.read_text().split() == ["first", *expected]


async def test_with_no_server_the_device_works_alone():
    async with PlainDevice(None) as device:
        outcome = await device.submit("plain-square", range(20), deadline_s=PATIENCE_S)
    assert outcome.results == [n * n for n in range(20)] and outcome.offloaded == 0
