"""How near `whittle-edge link` comes to the rate and the delay that it is asked for."""

import asyncio
import contextlib
import statistics
import tempfile
import time
from pathlib import Path

from harness.processes import Processes
from whittle_common.program.process import allow_connections, run_loop

SETTLING_S, MEASURING_S = 1.5, 2.0


@contextlib.asynccontextmanager
async def connections(count, serve, *flags):
    """So many streams through a link of these flags, to a server that runs `serve` for each."""

    async def guarded(reader, writer):
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            await serve(reader, writer)

    server = await asyncio.start_server(guarded, "127.0.0.1", 0, backlog=1024)
    places = ("--listen", "127.0.0.1:0", "--to", f":{server.sockets[0].getsockname()[1]}")
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        link = processes.start("whittle-edge", "link", *places, "--seconds", 60, *flags)
        port = int(link.says(r"listening on \S+:(\d+): ")[1])
        streams = [await asyncio.open_connection("127.0.0.1", port) for _ in range(count)]
        try:
            yield streams
        finally:
            server.close()
            for _, writer in streams:
                writer.transport.abort()


async def measured_mbps(way, mbps, count):
    received = 0

    async def flood(_, writer):
        while True:
            writer.write(bytes(32_000))
            await writer.drain()

    async def drain(reader, _):
        nonlocal received
        while data := await reader.read(256_000):
            received += len(data)

    far, near = (drain, flood) if way == "uplink" else (flood, drain)
    async with connections(count, far, f"--{way}-mbps", mbps, "--round-trip-ms", 20) as streams:
        tasks = [asyncio.create_task(near(*stream)) for stream in streams]
        await asyncio.sleep(SETTLING_S)
        before, began = received, time.perf_counter()
        await asyncio.sleep(MEASURING_S)
        rate = 8e-6 * (received - before) / (time.perf_counter() - began)
        for task in tasks:
            task.cancel()
    return rate


async def measured_round_trips_ms(asked_ms, count):
    async def echo(reader, writer):
        while data := await reader.read(1000):
            writer.write(data)

    async def ping(number, reader, writer):
        pause_s, times_ms = 0.003 + count / 2000, []
        await asyncio.sleep(0.2 + number / count * (pause_s + asked_ms / 1000))
        while time.perf_counter() < until:
            began = time.perf_counter()
            writer.write(bytes(100))
            await reader.readexactly(100)
            times_ms.append(1000 * (time.perf_counter() - began))
            await asyncio.sleep(pause_s)
        return times_ms

    async with connections(count, echo, "--round-trip-ms", asked_ms) as streams:
        until = time.perf_counter() + MEASURING_S
        pings = (ping(number, *stream) for number, stream in enumerate(streams))
        return [time_ms for times_ms in await asyncio.gather(*pings) for time_ms in times_ms]


def accuracy():
    allow_connections(700)
    for way, mbps, count in (
        ("uplink", 2, 1),
        ("uplink", 16, 300),
        ("uplink", 100, 1),
        ("uplink", 100, 300),
        ("downlink", 100, 300),
    ):
        got = run_loop(measured_mbps(way, mbps, count))
        yield f"{way} {mbps} Mbit/s, {count} connections: {got:.2f}, {got / mbps - 1:+.1%}"
    for asked_ms, count in ((10, 1), (20, 1), (20, 300), (80, 300)):
        times_ms = run_loop(measured_round_trips_ms(asked_ms, count))
        median, p99 = statistics.median(times_ms), statistics.quantiles(times_ms, n=100)[-1]
        yield (
            f"round trip {asked_ms} ms, {count} connections: median {median:.2f}, "
            f"{median / asked_ms - 1:+.1%}; 99th percentile {p99:.1f}"
        )


BENCHMARKS = {"link": accuracy}
