"""What faulty devices cost the healthy ones: their share on time, and the station's peak memory."""

import asyncio
import os
import tempfile
import time
from pathlib import Path

from harness.processes import Processes
from harness.trouble import FRAME_4K_BYTES, filming, share_on_time
from harness.troubled_site import Site, peak_mb

SECONDS = float(os.environ.get("BENCH_SECONDS", "20"))
"""With the faulty devices, from their first frame. A quarter as long goes before, without them."""
SERVERS, CAMERAS, SET_UP_S = 2, 4, 2
HEALTHY = {"handler": "batched", "per_s": 10, "deadline_s": 0.25}
FAULTS = {
    "21 cameras send 4K frames at 2 Mbit/s each": {
        "count": 21,
        "link": {"uplink_mbps": 2},
        "size_bytes": FRAME_4K_BYTES,
        "per_s": 0.2,
        "deadline_s": 3,
    },
    "3 devices on 2 Mbit/s ask for 6 MB results 5 times a second": {
        "count": 3,
        "link": {"downlink_mbps": 2},
        "how": "swell",
        "what": 6_000_000,
        "deadline_s": 5,
    },
    "1 device sends 4 items a second that kill their worker": {
        "count": 1,
        "how": "crash",
        "per_s": 4,
    },
}


async def measure(site, fault):
    station = await site.station("--servers", SERVERS, set_up_s=SET_UP_S)
    cameras = await site.cameras(station.address, CAMERAS, **HEALTHY)

    async def figures(seconds):
        began = time.monotonic()
        await asyncio.sleep(seconds)
        ended = time.monotonic()
        await asyncio.sleep(2 * HEALTHY["deadline_s"])
        return f"{share_on_time(cameras, began, ended):.1%} on time, {peak_mb(station):.0f} MB"

    async with filming(cameras):
        await asyncio.sleep(1)
        without = await figures(SECONDS / 4)
        await site.faulty_cameras(station.address, handler=HEALTHY["handler"], **fault)
        return f"{await figures(SECONDS)}; without them {without}"


def isolation():
    async def on_a_new_site(folder, fault):
        with Processes(Path(folder)) as processes:
            async with Site(processes) as site:
                return await measure(site, fault)

    yield (
        f"{CAMERAS} healthy cameras, {HEALTHY['per_s']} frames a second due in "
        f"{HEALTHY['deadline_s']} s, on {SERVERS} servers that take {SET_UP_S} s to set up"
    )
    with asyncio.Runner() as runner:
        for name, fault in FAULTS.items():
            with tempfile.TemporaryDirectory() as folder:
                yield f"  {name}: {runner.run(on_a_new_site(folder, fault))}"


BENCHMARKS = {"isolation": isolation}
