"""A rival: a gRPC server with one queue by deadline, which batches across devices.

It is told what no real server knows: each item's true cost, its deadline by the server's own
clock, and how long the answer will travel. It begins nothing that would be late. It has our
workers and our codec, so that a comparison shows the scheduling alone.

python -m benchmarks.batcher HANDLERS SERVERS
"""

import asyncio
import bisect
import contextlib
import itertools
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import grpc
from msgspec import msgpack

from benchmarks import rivals
from whittle_common.base import limits
from whittle_common.program.connection import SERVER_OPTIONS, client_options
from whittle_common.program.heap import reuse_large_buffers
from whittle_common.program.process import allow_connections, run_loop
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Job
from whittle_common.work.handlers import find_handler

HANDING_OVER_S = 0.0005
MARGIN_S = 0.003
"""Of every deadline, for what the processes themselves take."""
OVERLOAD, SAFETY_S = 0.8, 0.015
"""With work for this share of the time to the last deadline, some will be dropped anyway. Then it
drops those that a small delay would make late."""
GOOD_ENOUGH = 0.97
"""A more urgent batch goes first if its items a second are this near the best batch's."""
STINT_S = 0.02
"""A job holds at most this much of work that gains nothing by sharing a call."""
OWN_SHARE = 0.9
"""Of the time to a deadline, a device plans so much work for itself."""


class Cost(NamedTuple):
    fixed_s: float
    edge_s: float
    device_s: float = math.inf


@dataclass(eq=False)
class Request:
    handler: str
    due: float
    fixed_s: float
    costs_s: list
    items: list
    results: list = field(default_factory=list)
    taken: int = 0
    answer: asyncio.Future = field(default_factory=asyncio.Future)

    def end(self, results):
        if not self.answer.done():
            self.answer.set_result(results)


class Queue:
    """Requests by deadline, and the choice of the next call."""

    def __init__(self, servers):
        self._servers, self._requests = servers, []

    def add(self, request):
        bisect.insort(self._requests, request, key=lambda request: request.due)

    def take(self, now, batch_of):
        """The next call's items, each a request and a place in it."""
        self._drop_hopeless(now)
        if self._is_overloaded(now, batch_of):
            now += SAFETY_S
            self._drop_hopeless(now)
        if not self._requests:
            return []
        head = self._requests[0]
        batch = batch_of(head.handler)
        waiting = (
            (request, place)
            for request in self._requests
            if request.handler == head.handler
            for place in range(request.taken, len(request.items))
        )
        if head.fixed_s > (1 - GOOD_ENOUGH) * head.costs_s[head.taken]:
            chosen = _best_batch(list(waiting), batch or 1, head.fixed_s, now)
        else:
            chosen = _stint(waiting, head, now)
        for request, _ in chosen:
            request.taken += 1
        return chosen

    def _is_overloaded(self, now, batch_of):
        work_s = sum(
            cost_s + request.fixed_s / (batch_of(request.handler) or 1)
            for request in self._requests[1:]
            for cost_s in request.costs_s[request.taken :]
        )
        return bool(work_s) and work_s > OVERLOAD * self._servers * (self._requests[-1].due - now)

    def _drop_hopeless(self, now):
        kept = []
        for request in self._requests:
            if request.answer.done() or not (left_s := request.costs_s[request.taken :]):
                continue
            if now + request.fixed_s + max(sum(left_s) / self._servers, left_s[0]) > request.due:
                request.end(None)
            else:
                kept.append(request)
        self._requests = kept


def _best_batch(waiting, batch, fixed_s, now):
    """The largest that is in time, passing over urgent requests that would keep it small."""
    candidates = []
    for first, (request, place) in enumerate(waiting):
        if place > request.taken:
            continue
        parts = waiting[first : first + batch]
        ends_s = list(itertools.accumulate((r.costs_s[p] for r, p in parts), initial=fixed_s))[1:]
        count = max(bisect.bisect_right(ends_s, request.due - now), 1)
        candidates.append((count / ends_s[count - 1], parts[:count]))
        if count == len(parts):
            break
    best = max(rate for rate, _ in candidates)
    return next(parts for rate, parts in candidates if rate >= GOOD_ENOUGH * best)


def _stint(waiting, head, now):
    """One item, or as many small ones as make handing them over worth while."""
    chosen, took_s = [], 0.0
    for request, place in itertools.islice(waiting, limits.ITEMS_PER_BATCH):
        took_s += request.costs_s[place]
        most_s = STINT_S if request is head else 4 * HANDING_OVER_S
        if chosen and took_s > min(most_s, head.due - now):
            break
        chosen.append((request, place))
    return chosen


async def serve(module, servers):
    from bs_server.workers.choice import handlers_of, workers_of
    from bs_server.workers.settings import WorkerSettings

    settings = WorkerSettings(handlers=module)
    handlers, workers = handlers_of(settings), workers_of(settings, servers)
    await workers.start()
    loop, queue, running = asyncio.get_running_loop(), Queue(servers), 0

    def dispatch():
        nonlocal running
        while running < workers.ready:
            parts = queue.take(loop.time() + HANDING_OVER_S, lambda name: handlers[name].batch)
            if not parts:
                return
            running += 1
            items = [request.items[place] for request, place in parts]
            job = Job(parts[0][0].handler, items, 3600.0, limits.ITEM_BYTES)
            workers.run(job, lambda outcome, parts=parts: ended(parts, outcome))

    def ended(parts, outcome):
        nonlocal running
        running -= 1
        results = outcome.results if isinstance(outcome, BatchResult) else []
        for (request, place), result in zip(parts, results, strict=False):
            request.results.append((place, result))
            if len(request.results) == len(request.items):
                request.end([result for _, result in sorted(request.results)])
        for request, _ in parts[len(results) :]:
            request.end(None)
        dispatch()

    async def call(data, _):
        request = Request(*msgpack.decode(data))
        queue.add(request)
        dispatch()
        return msgpack.encode(await request.answer)

    methods = {"Call": grpc.unary_unary_rpc_method_handler(call)}
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler("Batcher", methods)], options=SERVER_OPTIONS
    )
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f"listening on 127.0.0.1:{port}: ", file=sys.stderr, flush=True)
    await server.wait_for_termination()


@contextlib.contextmanager
def serving(handlers, servers, workload=None):
    """Yields the address."""
    with rivals.server_process(__spec__.name, handlers, servers, workload=workload) as process:
        yield process.says(r"listening on (\S+): ")[1]


class Device(rivals.Device):
    """Keeps what it can finish itself, and sends the rest in one call.

    `cost_of(handler, item)` gives a Cost. With `one_in_flight` it skips a frame while another is
    out, as Gabriel's clients do.
    """

    def __init__(self, address, cost_of, return_s=0.0, one_in_flight=False):
        self._address, self._cost_of, self._return_s = address, cost_of, return_s
        self._most_out = 1 if one_in_flight else math.inf
        self._out, self._free_at, self._thread = 0, 0.0, ThreadPoolExecutor(1)

    async def __aenter__(self):
        reuse_large_buffers()
        self._channel = grpc.aio.insecure_channel(self._address, client_options())
        self._call = self._channel.unary_unary("/Batcher/Call")
        await asyncio.wait_for(self._channel.channel_ready(), 60)
        return self

    async def __aexit__(self, *_):
        self._thread.shutdown(wait=False, cancel_futures=True)
        await self._channel.close()

    async def call(self, handler, items, due):
        loop, costs = asyncio.get_running_loop(), [self._cost_of(handler, item) for item in items]
        begin = max(self._free_at, loop.time())
        ends_s = list(itertools.accumulate(cost.device_s for cost in costs))
        if not (kept := bisect.bisect_right(ends_s, OWN_SHARE * (due - begin))):
            return await self._send(handler, items, costs, due)
        self._free_at = begin + ends_s[kept - 1]
        model = find_handler(handler).on_device
        own = loop.run_in_executor(self._thread, lambda: list(map(model, items[:kept])))
        rest = await self._send(handler, items[kept:], costs[kept:], due) if items[kept:] else []
        return None if rest is None else await own + rest

    async def _send(self, handler, items, costs, due):
        if self._out >= self._most_out:
            return None
        due -= self._return_s + MARGIN_S
        terms = (costs[0].fixed_s, [cost.edge_s for cost in costs], list(map(values.encode, items)))
        self._out += 1
        try:
            results = msgpack.decode(await self._call(msgpack.encode((handler, due, *terms))))
        except grpc.aio.AioRpcError:
            return None
        finally:
            self._out -= 1
        return results and list(map(values.decode, results))


if __name__ == "__main__":
    rivals.end_with_parent()
    allow_connections(0)
    reuse_large_buffers()
    run_loop(serve(sys.argv[1], int(sys.argv[2])))
