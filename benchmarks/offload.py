"""What offloading costs: latency beside a bare call, and CPU time beside a plain client."""

import asyncio
import statistics
import time

import grpc

from benchmarks import deadlines
from benchmarks.contestants import EarliestDeadline, Ours, devices, started
from benchmarks.echo_baseline import OPTIONS, start_server
from harness import jobs as workloads

CALLS, PAUSE_S, SECONDS = 100, 0.02, 8


def costs():
    with started(Ours) as ours, started(EarliestDeadline) as plain, start_server() as bare:
        address = bare.stdout.readline().strip()
        for size in (1_000, 64_000, 1_000_000):
            bare_ms, ours_ms, plain_ms = asyncio.run(_latencies_ms(address, ours, plain, size))
            yield (
                f"one item of {size:,} bytes each way: bare call {bare_ms:.2f} ms, plain queue "
                f"{plain_ms:.2f} ms, ours {ours_ms:.2f} ms, {ours_ms / bare_ms:.1f} x the bare call"
            )
        for name, jobs in {
            "bursts": workloads.bursts(101, 0.7, SECONDS),
            "frames": workloads.frames(101, SECONDS),
        }.items():
            (ours_ms, idle), (plain_ms, _) = (asyncio.run(_cpu(e, jobs)) for e in (ours, plain))
            yield (
                f"a device's CPU time a batch, {name}: plain {plain_ms:.2f} ms, "
                f"ours {ours_ms:.2f} ms, {ours_ms / plain_ms:.1f} x; idle {idle:.3%} of a core"
            )


async def _latencies_ms(address, ours, plain, size):
    item = bytes(size)
    async with (
        grpc.aio.insecure_channel(address, OPTIONS) as channel,
        devices(ours, 1) as (agent,),
        devices(plain, 1) as (client,),
    ):
        bare_call = channel.unary_unary("/Echo/Call")

        async def submit(device):
            assert (await device.submit("echo", [item], deadline_s=5)).results == [item]

        calls = (lambda: bare_call(item), lambda: submit(agent), lambda: submit(client))
        rounds = [[await _timed(call) for call in calls] for _ in range(CALLS)]
    return [1000 * statistics.median(times) for times in zip(*rounds, strict=True)]


async def _timed(call):
    # After a pause, as on an idle edge.
    await asyncio.sleep(PAUSE_S)
    began = time.perf_counter()
    await call()
    return time.perf_counter() - began


async def _cpu(edge, jobs):
    """Milliseconds a batch while the jobs run, and one device's share of a core after them."""
    async with devices(edge, 1 + max(job.device for job in jobs)) as cameras:
        batches, began = edge.batches(), time.process_time()
        await deadlines.play(cameras, jobs)
        busy_s = time.process_time() - began
        batches = edge.batches() - batches
        await asyncio.sleep(2)
        began = time.process_time()
        await asyncio.sleep(5)
        return 1000 * busy_s / batches, (time.process_time() - began) / 5 / len(cameras)


BENCHMARKS = {"offload": costs}
