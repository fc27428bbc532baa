"""Our cell and the two plain queues, each a real server with real devices, behind one face."""

import asyncio
import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import waiting
from examples import plain_queue
from harness.jobs import SERVERS
from harness.processes import Processes
from whittle_edge import Agent

_EDGE = ("--handlers", waiting.__file__, "--servers", SERVERS)
_BUSY_LOOP = "import time\nend = time.monotonic() + {}\nwhile time.monotonic() < end: pass"


class Ours:
    label = "whittle-edge"

    def __init__(self, processes):
        self._server = processes.server(*_EDGE)

    def device(self, number):
        return Agent(self._server.address, id=f"device-{number}")

    def batches(self):
        counts = self._server.metrics().items()
        return sum(count for name, count in counts if name.startswith("batches_total:"))


class _CountingDevice(plain_queue.PlainDevice):
    calls = 0

    async def _offload(self, chunk):
        self.calls += 1
        await super()._offload(chunk)


class _Plain:
    def __init__(self, processes):
        place = ("--listen", "127.0.0.1:0", "--order", self.order)
        server = processes.start("python", plain_queue.__file__, *_EDGE, *place)
        self._address, self._devices = server.says(r"listening on (\S+): ")[1], []

    def device(self, number):
        self._devices.append(_CountingDevice(self._address))
        return self._devices[-1]

    def batches(self):
        return sum(device.calls for device in self._devices)


class FirstCome(_Plain):
    label, order = "first come", "arrival"


class EarliestDeadline(_Plain):
    label, order = "earliest deadline", "deadline"


CONTESTANTS = (Ours, FirstCome, EarliestDeadline)


@contextlib.contextmanager
def started(contestant):
    waiting.IS_DEVICE = True
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield contestant(processes)


@contextlib.asynccontextmanager
async def devices(edge, count):
    async with contextlib.AsyncExitStack() as stack:
        opening = (stack.enter_async_context(edge.device(number)) for number in range(count))
        yield await asyncio.gather(*opening)


@contextlib.contextmanager
def busy_loops(count, seconds):
    """They end by themselves, should this process not live to end them."""
    command = [sys.executable, "-S", "-c", _BUSY_LOOP.format(seconds)]
    loops = [subprocess.Popen(command) for _ in range(count)]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()
