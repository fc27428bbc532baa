"""Handlers whose items say what trouble to make, and cameras that send such items.

Items are bytes, so that work by the slot and released agents can send them too. As a script, this
runs cameras in a process of their own, under the present code or a release's.
"""

import asyncio
import contextlib
import itertools
import json
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

from whittle_edge import Agent, HandlerError, handler

FRAME_4K_BYTES = 3840 * 2160 * 3
SET_UP = "TROUBLE_SET_UP_S"
"""The variable that says how long a worker takes to set up."""
_LONGEST_S = 150
"""Nothing here outlives a test that has lost track of it."""


def order(label, how="nap", what=0.005, size_bytes=0):
    """Its result begins with its label. `what` is seconds, a size or a path, as `how` needs."""
    return f"{label}\n{how}\n{what}\n".encode().ljust(size_bytes, b".")


def obey(item):
    label, how, what = (part.decode() for part in item[:1000].split(b"\n")[:3])
    match how:
        case "nap":
            time.sleep(float(what))
        case "nap as told":
            time.sleep(float(Path(what).read_text() or 0))
        case "wait":
            Path(what, f"{label}.began").touch()
            give_up = time.monotonic() + _LONGEST_S
            while not Path(what, f"{label}.go").exists() and time.monotonic() < give_up:
                time.sleep(0.01)
        case "swell":
            return label.encode().ljust(int(what))
        case "raise":
            raise ValueError(f"the secret of {label}")
        case "crash":
            os._exit(3)
    return label.encode()


@handler("plain", on_device=False)
class Plain:
    def __init__(self):
        time.sleep(float(os.environ.get(SET_UP, "0")))

    def __call__(self, item):
        return obey(item)


@handler("batched", on_device=False, batch=8)
def batched(items):
    """A call has a fixed cost, as on an accelerator."""
    time.sleep(0.02)
    return [obey(item) for item in items]


class Frame(NamedTuple):
    sent_at: float
    on_time: bool


class Camera:
    """Sends `order(label, **self.orders)` at a steady rate, and checks whose results it gets."""

    def __init__(self, agent, name, handler="plain", per_s=5, deadline_s=1.0, **orders):
        self.agent, self.name, self.handler, self.orders = agent, name, handler, orders
        self.per_s, self.deadline_s = per_s, deadline_s
        self.frames = []

    def since(self, began):
        return [frame for frame in self.frames if frame.sent_at >= began]

    async def run(self, after_s=0.0):
        await asyncio.sleep(after_s)
        async with asyncio.TaskGroup() as group:
            for number in itertools.count():
                group.create_task(self._send(f"{self.name}-{number}"))
                await asyncio.sleep(1 / self.per_s)

    async def _send(self, label):
        sent_at, item = time.monotonic(), order(label, **self.orders)
        try:
            outcome = await self.agent.submit(self.handler, [item], deadline_s=self.deadline_s)
        except HandlerError:
            self.frames.append(Frame(sent_at, on_time=False))
            return
        (result,) = outcome.results
        assert result is None or result[:1000].rstrip() == label.encode(), "another's result"
        self.frames.append(Frame(sent_at, outcome.on_time))


@contextlib.asynccontextmanager
async def filming(cameras):
    """They run for as long as the block, evenly out of step."""
    async with asyncio.TaskGroup() as group:
        tasks = [
            group.create_task(camera.run(place / len(cameras) / camera.per_s))
            for place, camera in enumerate(cameras)
        ]
        yield
        for task in tasks:
            task.cancel()


def share_on_time(cameras, began, ended):
    frames = [frame for camera in cameras for frame in camera.since(began) if frame.sent_at < ended]
    return sum(frame.on_time for frame in frames) / len(frames)


async def _film(addresses, options):
    async with contextlib.AsyncExitStack() as stack:
        cameras = []
        for number, address in enumerate(addresses):
            agent = await stack.enter_async_context(Agent(address, id=f"faulty-{number}"))
            cameras.append(Camera(agent, f"faulty-{number}", **options))
        async with filming(cameras):
            print("filming", file=sys.stderr, flush=True)
            await asyncio.sleep(_LONGEST_S)


if __name__ == "__main__":
    asyncio.run(_film(*map(json.loads, sys.argv[1:])))
