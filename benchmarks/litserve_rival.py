"""A rival: LitServe itself, on loopback, serving our handlers.

POST /HANDLER takes one item in our codec as its body, and answers with the result in the same
form. That spares LitServe the cost of JSON. It runs with its fast queue, and logs nothing.

python -m benchmarks.litserve_rival HANDLERS SERVERS PORT TUNINGS
"""

import asyncio
import contextlib
import json
import logging
import sys
from typing import Annotated, NamedTuple

from benchmarks import rivals
from harness.processes import fetch, free_port, wait_for
from whittle_common.work import values
from whittle_common.work.handlers import find_handler, has_set_up, load_handlers

BINARY = "application/octet-stream"


class Tuning(NamedTuple):
    """LitServe's settings for one handler."""

    batch: int = 1
    batch_timeout_s: float = 0.0
    """How long a worker collects a batch."""
    timeout_s: float = 30.0
    """A request that has waited longer is dropped."""

    def __str__(self):
        waits_ms = (1000 * self.batch_timeout_s, 1000 * self.timeout_s)
        return "batch {}, wait {:.3g} ms, time-out {:.0f} ms".format(self.batch, *waits_ms)


@contextlib.contextmanager
def serving(handlers, servers, tunings, workload=None):
    """Yields the address. The handlers that `tunings` names share the servers evenly."""
    port = free_port()
    arguments = (handlers, servers, port, json.dumps(tunings))
    with rivals.server_process(__spec__.name, *arguments, workload=workload) as process:

        def is_ready():
            assert process.poll() is None, process.log
            with contextlib.suppress(OSError):
                return fetch(f"http://127.0.0.1:{port}/health") == "ok"

        wait_for(is_ready)
        yield f"127.0.0.1:{port}"


class Device(rivals.Device):
    """A request for each item, over connections that are kept open."""

    def __init__(self, address):
        self._url = f"http://{address}/"

    async def __aenter__(self):
        import aiohttp

        connector = aiohttp.TCPConnector(limit=0, keepalive_timeout=600)
        self._session = aiohttp.ClientSession(connector=connector, headers={"Content-Type": BINARY})
        self._failures = aiohttp.ClientError
        async with self._session.get(self._url) as response:
            await response.read()
        return self

    async def __aexit__(self, *_):
        await self._session.close()

    async def call(self, handler, items, due):
        if len(items) == 1:
            results = [await self._post(handler, items[0])]
        else:
            results = await asyncio.gather(*(self._post(handler, item) for item in items))
        return None if None in results else list(map(values.decode, results))

    async def _post(self, handler, item):
        with contextlib.suppress(self._failures):
            async with self._session.post(self._url + handler, data=values.encode(item)) as reply:
                body = await reply.read()
                return body if reply.status == 200 else None


# Its workers are spawned, and import this module under the second name.
if __name__ in ("__main__", "__mp_main__"):
    import litserve
    from fastapi import Body, Response

    class Api(litserve.LitAPI):
        def __init__(self, handlers, name, tuning):
            super().__init__(tuning.batch, tuning.batch_timeout_s, api_path=f"/{name}")
            self.handlers, self.name = handlers, name

        def setup(self, device):
            logging.disable(logging.ERROR)
            load_handlers(self.handlers)
            handler = find_handler(self.name)
            self.takes_list = handler.batch is not None
            self.model = handler.at_edge() if has_set_up(handler.at_edge) else handler.at_edge

        def decode_request(self, request: Annotated[bytes, Body(media_type=BINARY)]):
            return values.decode(request)

        def batch(self, inputs):
            return inputs

        def predict(self, x):
            items = x if self.max_batch_size > 1 else [x]
            results = list(self.model(items) if self.takes_list else map(self.model, items))
            return results if self.max_batch_size > 1 else results[0]

        def unbatch(self, output):
            return output

        def encode_response(self, output):
            return Response(values.encode(output), media_type=BINARY)


def serve(handlers, servers, port, tunings):
    apis = [Api(handlers, name, Tuning(*tuning)) for name, tuning in tunings.items()]
    workers = max(servers // len(apis), 1)
    server = litserve.LitServer(apis, "cpu", 1, workers, fast_queue=True)
    for api, tuning in zip(apis, tunings.values(), strict=True):
        api.request_timeout = Tuning(*tuning).timeout_s
    logging.disable(logging.ERROR)
    server.run(
        "127.0.0.1",
        port,
        num_api_servers=1,
        log_level="critical",
        generate_client_file=False,
        timeout_keep_alive=600,
        access_log=False,
    )


if __name__ == "__main__":
    from whittle_common.program.process import allow_connections

    rivals.end_with_parent()
    allow_connections(0)
    serve(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), json.loads(sys.argv[4]))
