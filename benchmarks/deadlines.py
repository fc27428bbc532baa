"""Deadlines met through us and through a plain queue, on the same jobs, in real time."""

import asyncio
import functools
import itertools
import statistics
import time

from benchmarks import waiting
from benchmarks.contestants import CONTESTANTS, busy_loops, devices, started
from harness import jobs as workloads

SECONDS = 15
SEEDS = (101, 102)
SLOWDOWN = (4, 14)
"""Neither these seeds nor these devices are among those that the bid was tuned on."""
BUSY_LOOPS = 6

_bursts = functools.partial(workloads.bursts, seconds=SECONDS, slowdown=SLOWDOWN)
WORKLOADS = {
    "bursts that need 70% of the edge": functools.partial(_bursts, load=0.7),
    "bursts that need 150%": functools.partial(_bursts, load=1.5),
    "frames due in 150 ms": functools.partial(workloads.frames, seconds=SECONDS),
}


def on_an_idle_machine():
    yield from _compare(0)


def on_a_busy_machine():
    yield from _compare(BUSY_LOOPS)


def _compare(loops):
    for name, make in WORKLOADS.items():
        runs = [make(seed) for seed in SEEDS]
        met, count = dict.fromkeys(CONTESTANTS, 0), sum(map(len, runs))
        for jobs, contestant in itertools.product(runs, CONTESTANTS):
            with started(contestant) as edge:
                met[contestant] += asyncio.run(_play_afresh(edge, jobs, loops))
        shares = [f"{contestant.label} {met[contestant] / count:.1%}" for contestant in met]
        bound = sum(map(workloads.bound, runs)) / count
        yield f"{name}, {count} jobs: {', '.join(shares)}, bound {bound:.1%}"
    for contestant in CONTESTANTS:
        with started(contestant) as edge:
            one_s, many_s, one, many = asyncio.run(_one_and_many(edge, loops))
        yield (
            f"400 items, {contestant.label}: as one submission {one:.1%} done in {one_s:.2f} s, "
            f"as 400 {many:.1%} in {many_s:.2f} s"
        )


async def play(cameras, jobs):
    """Returns how many of the jobs were on time."""
    began = time.monotonic()

    async def film(job):
        await asyncio.sleep(began + job.at_s - time.monotonic())
        items = [waiting.item(job.local_s, job.edge_s)] * job.items
        return (await cameras[job.device].submit("wait", items, deadline_s=job.deadline_s)).on_time

    return sum(await asyncio.gather(*map(film, jobs)))


async def _play_afresh(edge, jobs, loops):
    async with devices(edge, 1 + max(job.device for job in jobs)) as cameras:
        with busy_loops(loops, SECONDS + 10):
            return await play(cameras, jobs)


async def _one_and_many(edge, loops):
    """Items that take the device 16 s and the edge 1 s, due in 2 s. Medians of three."""
    item = waiting.item(0.04, 0.005)

    async def measure(device, submissions):
        began = time.monotonic()
        work = (device.submit("wait", items, deadline_s=2) for items in submissions)
        results = [result for outcome in await asyncio.gather(*work) for result in outcome.results]
        return time.monotonic() - began, 1 - results.count(None) / len(results)

    async with devices(edge, 1) as (device,):
        with busy_loops(loops, 20):
            rounds = [
                (await measure(device, [[item] * 400]), await measure(device, [[item]] * 400))
                for _ in range(3)
            ]
    rows = [(one[0], many[0], one[1], many[1]) for one, many in rounds]
    return map(statistics.median, zip(*rows, strict=True))


BENCHMARKS = {"deadlines": on_an_idle_machine, "deadlines-busy": on_a_busy_machine}
