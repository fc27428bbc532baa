"""Plays jobs against a server, in a form that a release's code runs too.

python benchmarks/job_player.py agent|batcher ADDRESS < JOBS.json    prints how many were on time
"""

import asyncio
import contextlib
import importlib
import json
import logging
import os
import sys
import time
from pathlib import Path

from whittle_edge import Agent

os.environ["BENCH_IS_DEVICE"] = "1"
# A release has a benchmarks.waiting of its own.
sys.path.append(str(Path(__file__).parent))
waiting = importlib.import_module("waiting")


def make_device(kind, address, number):
    if kind == "agent":
        return Agent(address, id=f"device-{number}")
    from benchmarks import batcher

    return batcher.Device(address, lambda _, item: batcher.Cost(0, *waiting.times_s(item)[::-1]))


async def play(kind, address, jobs):
    async def submit(device, at_s, deadline_s, count, local_s, edge_s):
        await asyncio.sleep(began + at_s - time.monotonic())
        items = [waiting.item(local_s, edge_s)] * count
        return (await devices[device].submit("wait", items, deadline_s=deadline_s)).on_time

    async with contextlib.AsyncExitStack() as stack:
        numbers = range(1 + max(job[0] for job in jobs))
        opening = (stack.enter_async_context(make_device(kind, address, n)) for n in numbers)
        devices, began = await asyncio.gather(*opening), time.monotonic()
        return sum(await asyncio.gather(*(submit(*job) for job in jobs)))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(asyncio.run(play(*sys.argv[1:], json.load(sys.stdin))))
