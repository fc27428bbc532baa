"""The Open Inference Protocol over HTTP beside a tuned LitServe: requests a second, and deadlines.

Each server gets the same array in its own binary form, from the same client. BENCH_SECONDS scales
the runs.
"""

import asyncio
import contextlib
import json
import re
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import litserve_rival, litserve_tuning
from benchmarks.litserve_rival import BINARY, Tuning
from benchmarks.serving import TIMING, from_file, noted
from harness.processes import ROOT, Processes
from whittle_common.program.process import run_loop
from whittle_common.work import values
from whittle_edge.sizing.load import load

HANDLERS = ROOT / "benchmarks" / "http_handlers.py"
CONNECTIONS = 64
SIZES = (1_000, 150_528)
"""The second is a frame of 224 by 224 pixels."""
TUNINGS = (Tuning(), Tuning(16, 0.001), Tuning(16, 0.0), Tuning(64, 0.002))
SITES = ("accelerator", "overloaded", "uneven-frames")


@contextlib.contextmanager
def station(servers):
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        server = processes.server("--handlers", HANDLERS, "--servers", servers, "--http", ":0")
        yield server.says(r"inference on http://(\S+)/v2")[1]


def our_request(handler, data, deadline_s):
    """The path, the headers and the body."""
    tensor = {"name": "x", "datatype": "UINT8", "shape": [len(data)]}
    tensor["parameters"] = {"binary_data_size": len(data)}
    parameters = {"deadline_ms": 1000 * deadline_s, "binary_data_output": True}
    head = json.dumps({"inputs": [tensor], "parameters": parameters}).encode()
    headers = {"Inference-Header-Content-Length": str(len(head))}
    return f"v2/models/{handler}/infer", headers, head + data


def their_item(data):
    return {"x": np.frombuffer(data, np.uint8)}


def requests_a_second():
    for size in SIZES:
        data, theirs = bytes(size), {}
        with station(1) as address:
            ours = run_loop(_rate(address, *our_request("first", data, 30)))
        for tuning in TUNINGS:
            with litserve_rival.serving(HANDLERS, 1, {"first": tuning}) as address:
                request = ("first", {"Content-Type": BINARY}, values.encode(their_item(data)))
                theirs[tuning] = run_loop(_rate(address, *request))
        best = max(theirs, key=theirs.get)
        yield (
            f"{size:,} bytes, {CONNECTIONS} connections: ours {ours:,.0f} a second, LitServe "
            f"{theirs[best]:,.0f} ({best}), {ours / theirs[best]:.2f} x"
        )


async def _rate(address, path, headers, body):
    """On bare sockets, since a client library would take more of the machine than either server."""
    fields = {"Host": address, "Content-Length": len(body), **headers}
    lines = [f"POST /{path} HTTP/1.1", *(f"{name}: {value}" for name, value in fields.items())]
    request = "\r\n".join([*lines, "", ""]).encode() + body
    seconds = TIMING["seconds"] / 2
    begins = time.monotonic() + seconds / 4

    async def call_repeatedly():
        reader, writer = await asyncio.open_connection(*address.split(":"))
        answered = 0
        with contextlib.closing(writer):
            while time.monotonic() < begins + seconds:
                writer.write(request)
                head = await reader.readuntil(b"\r\n\r\n")
                length = re.search(rb"(?i)\ncontent-length: (\d+)", head)[1]
                reply = await reader.readexactly(int(length))
                assert head.startswith(b"HTTP/1.1 200"), head + reply
                answered += 0 <= time.monotonic() - begins < seconds
        return answered

    return sum(await asyncio.gather(*(call_repeatedly() for _ in range(CONNECTIONS)))) / seconds


class TheirDevice(litserve_rival.Device):
    def __init__(self, workload, addresses, name):
        super().__init__(addresses[0])

    async def call(self, handler, items, due):
        return await super().call(handler, list(map(their_item, items)), due)


class OurDevice(TheirDevice):
    async def call(self, handler, items, due):
        (item,) = items
        path, headers, body = our_request(handler, item, due - asyncio.get_running_loop().time())
        with contextlib.suppress(self._failures):
            async with self._session.post(self._url + path, data=body, headers=headers) as reply:
                answer = await reply.read()
                return [answer] if reply.status == 200 else None


def deadlines():
    def theirs(workload, tunings):
        with litserve_rival.serving(HANDLERS, workload.servers[0], tunings) as address:
            return load(workload, server=address, connect=TheirDevice)

    for site in SITES:
        workload = from_file(site)
        with station(workload.servers[0]) as address:
            yield f"{site}: ours {noted(load(workload, server=address, connect=OurDevice))}"
        tunings = litserve_tuning.tuned(workload, lambda *a: theirs(*a).figures()["on_time_ratio"])
        yield f"{site}: LitServe ({tunings['camera']}) {noted(theirs(workload, tunings))}"


BENCHMARKS = {"http-rate": requests_a_second, "http-deadlines": deadlines}
