"""A real station with healthy cameras in this process, and faulty ones in another."""

import asyncio
import contextlib
import json
import os
import re
from pathlib import Path

from harness import trouble
from harness.processes import ROOT
from harness.released import PRESENT
from whittle_edge import Agent
from whittle_edge.sizing.link import SharedLink
from whittle_edge.sizing.proxy import Proxy
from whittle_edge.sizing.workload import LinkSettings


class Site(contextlib.AsyncExitStack):
    """Agents and links last as long as its block, and processes as long as `processes`."""

    def __init__(self, processes):
        super().__init__()
        self._processes = processes

    async def station(self, *flags, set_up_s=0, port=0):
        environment = os.environ | {trouble.SET_UP: str(set_up_s)}
        flags = ("--handlers", trouble.__name__, *flags)
        start = self._processes.server
        return await asyncio.to_thread(start, *flags, port=port, cwd=ROOT, env=environment)

    async def agent(self, address, name, **options):
        return await self.enter_async_context(Agent(address, id=name, **options))

    async def cameras(self, address, count, **options):
        names = [f"camera-{number}" for number in range(count)]
        return [trouble.Camera(await self.agent(address, name), name, **options) for name in names]

    async def link(self, address, **settings):
        """Returns where to dial, to reach that address over a link of one's own."""
        proxy = await self.enter_async_context(Proxy(SharedLink(LinkSettings(**settings))))
        return await proxy.route("127.0.0.1:0", address)

    async def faulty_cameras(self, address, count, link=None, release=PRESENT, **options):
        """Returns their process once they are sending. Each has its own such `link`."""
        addresses = [await self.link(address, **link) if link else address for _ in range(count)]
        arguments = json.dumps(addresses), json.dumps(options)
        process = release.start(self._processes, trouble.__file__, *arguments)
        await asyncio.to_thread(process.says, "filming")
        return process


def peak_mb(process):
    """The most resident memory that it has had, as Linux counts it."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 / 1e6
