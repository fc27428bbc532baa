"""What offloading itself costs: one item's latency beside a bare call, and items a second."""

import asyncio
import contextlib
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import grpc
import psutil

from benchmarks import batcher, litserve_rival, waiting
from benchmarks.echo_baseline import OPTIONS, start_server
from benchmarks.litserve_rival import Tuning
from harness.processes import Processes
from whittle_common.program.process import run_loop
from whittle_edge import Agent

CALLS, PAUSE_S, ROUND_TRIP_MS = 60, 0.02, 50
DEVICES, SECONDS = 64, 3
TUNINGS = (Tuning(), Tuning(16, 0.001), Tuning(16, 0.0), Tuning(64, 0.002))


@contextlib.contextmanager
def station():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield processes, processes.server("--handlers", waiting.__file__, "--servers", 1).address


def one_item():
    with station() as (processes, ours), start_server() as server:
        bare = server.stdout.readline().strip()
        for size in (1_000, 64_000, 1_000_000):
            bare_ms, ours_ms = run_loop(_latencies_ms(bare, ours, size, CALLS))
            yield (
                f"{size:,} bytes each way on loopback: bare call {bare_ms:.2f} ms, "
                f"ours {ours_ms:.2f} ms, {ours_ms / bare_ms:.2f} x"
            )
        routes = [part for to in (bare, ours) for part in ("--listen", ":0", "--to", to)]
        link = processes.start("whittle-edge", "link", *routes, "--round-trip-ms", ROUND_TRIP_MS)
        far = [link.says(rf"listening on (\S+): a link to {to}\b")[1] for to in (bare, ours)]
        for size in (1_000, 64_000):
            bare_ms, ours_ms = run_loop(_latencies_ms(*far, size, CALLS // 4))
            yield (
                f"{size:,} bytes each way over {ROUND_TRIP_MS} ms: bare call {bare_ms:.1f} ms, "
                f"ours {ours_ms:.1f} ms, {ours_ms / ROUND_TRIP_MS:.2f} round trips"
            )


async def _latencies_ms(bare, ours, size, calls):
    item = bytes(size)
    async with grpc.aio.insecure_channel(bare, OPTIONS) as channel, Agent(ours) as agent:
        bare_call = channel.unary_unary("/Echo/Call")

        async def submit():
            assert (await agent.submit("echo", [item], deadline_s=5)).results == [item]

        rounds = [
            (await _timed(lambda: bare_call(item)), await _timed(submit)) for _ in range(calls)
        ]
    return [1000 * statistics.median(times) for times in zip(*rounds, strict=True)]


async def _timed(call):
    # After a pause, as on an idle edge.
    await asyncio.sleep(PAUSE_S)
    began = time.perf_counter()
    await call()
    return time.perf_counter() - began


def rate():
    """Each device sends its next item when the last is answered. The handler does nothing."""
    with station() as (_, address):
        ours = run_loop(_rate(lambda number: Agent(address, id=f"device-{number}")))
    yield f"ours, {DEVICES} devices: {ours}"
    with batcher.serving(waiting.__file__, 1) as address:
        free = batcher.Cost(0.0, 1e-5)
        theirs = run_loop(_rate(lambda _: batcher.Device(address, lambda *_: free)))
    yield f"batcher: {theirs}; ours is {ours.per_second / theirs.per_second:.2f} x"
    rates = []
    for tuning in TUNINGS:
        with litserve_rival.serving(waiting.__file__, 1, {"empty": tuning}) as address:
            rates.append(run_loop(_rate(lambda _: litserve_rival.Device(address))))
        yield f"LitServe, {tuning}: {rates[-1]}"
    best, least_s = max(rates).per_second, min(each.server_s for each in rates)
    yield (
        f"ours is {ours.per_second / best:.2f} x LitServe's best, "
        f"and {least_s / ours.server_s:.2f} x for the server's processor time"
    )


class Rate(NamedTuple):
    per_second: float
    server_s: float
    """Processor time for an item. The devices take the rest of the same cores."""

    def __str__(self):
        return f"{self.per_second:,.0f} items a second, {1e6 * self.server_s:,.0f} µs at the server"


def _servers_processor_s():
    return sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))


async def _rate(make_device):
    answered, item = 0, bytes(100)

    async def keep_sending(device, until):
        nonlocal answered
        while time.perf_counter() < until:
            is_on_time = (await device.submit("empty", [item], deadline_s=5)).on_time
            answered += is_on_time

    async with contextlib.AsyncExitStack() as stack:
        devices = [await stack.enter_async_context(make_device(n)) for n in range(DEVICES)]
        for seconds in (1, SECONDS):
            answered, used_s, began = 0, _servers_processor_s(), time.perf_counter()
            await asyncio.gather(*(keep_sending(device, began + seconds) for device in devices))
        per_second = answered / (time.perf_counter() - began)
        return Rate(per_second, (_servers_processor_s() - used_s) / answered)


BENCHMARKS = {"one-item": one_item, "rate": rate}
