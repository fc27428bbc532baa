"""The rival: a plain gRPC server with M worker processes behind one queue, and its client.

    python examples/plain_queue.py --handlers examples/tiles.py --servers 2 --order deadline

    async with PlainDevice("127.0.0.1:50052") as device:
        outcome = await device.submit("tile", items, deadline_s=0.5)

The server drops calls that have expired or been cancelled. A device works from the front of its
jobs, earliest deadline first, and keeps chunks of about 20 ms from their backs at the edge, or of
a handler's whole batch. Both use the workers and the codec of bs-server, so that a comparison
shows the scheduling alone.
"""

import argparse
import asyncio
import bisect
import contextlib
import heapq
import itertools
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import grpc
from msgspec import msgpack

from whittle_common.base import limits
from whittle_common.base.errors import HandlerError, WhittleEdgeError
from whittle_common.program.heap import reuse_large_buffers
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handler_set import HandlerSet
from whittle_common.work.handlers import find_handler

CHUNK_S = 0.02
CHUNK_BYTES = 1_000_000
RETRY_S = 0.05
OPTIONS = [("grpc.max_receive_message_length", 2 * limits.ITEM_BYTES)]


class PlainServer:
    def __init__(self, workers, order: str) -> None:
        self._workers, self._order = workers, order
        self._queue: list[tuple[float, int, float, Job, asyncio.Future]] = []
        self._arrivals, self._running = itertools.count(), 0
        workers.on_change = self._dispatch

    async def call(self, request: bytes, context) -> bytes:
        name, items, first_due_s, last_due_s = msgpack.decode(request)
        now, answer = time.monotonic(), asyncio.Future()
        rank = now + first_due_s if self._order == "deadline" else now
        job = Job(name, items, last_due_s, limits.ITEM_BYTES)
        heapq.heappush(self._queue, (rank, next(self._arrivals), now + last_due_s, job, answer))
        self._dispatch()
        if isinstance(result := await answer, Loss):
            await context.abort(grpc.StatusCode.ABORTED, result)
        return msgpack.encode(result)

    def _dispatch(self) -> None:
        while self._queue and self._running < self._workers.ready:
            _, _, due, job, answer = heapq.heappop(self._queue)
            job.budget_s = due - time.monotonic()
            if answer.cancelled():
                continue
            if job.budget_s <= 0:
                answer.set_result(Loss.EXPIRED)
                continue
            self._running += 1
            self._workers.run(job, lambda result, answer=answer: self._done(answer, result))

    def _done(self, answer: asyncio.Future, result: BatchResult | Loss) -> None:
        self._running -= 1
        self._dispatch()
        if not answer.cancelled():
            answer.set_result(result)


async def serve(handlers: str, servers: int, order: str, listen: str) -> None:
    from bs_server.workers.choice import workers_of
    from bs_server.workers.settings import WorkerSettings

    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    workers = workers_of(WorkerSettings(handlers=handlers), servers)
    methods = {"Run": grpc.unary_unary_rpc_method_handler(PlainServer(workers, order).call)}
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler("plain.Queue", methods)],
        options=[*OPTIONS, ("grpc.so_reuseport", 0)],
    )
    port = server.add_insecure_port(listen)
    await workers.start()
    await server.start()
    host = listen.rpartition(":")[0]
    print(f"listening on {host}:{port}: a plain queue, by {order}", file=sys.stderr, flush=True)
    await stopping.wait()
    await server.stop(0)
    await workers.stop()


@dataclass
class PlainOutcome:
    results: list[Any]
    """None for an item that was not finished in time."""
    on_time: bool
    offloaded: int
    elapsed_s: float


class _Submission:
    def __init__(self, name: str, items: list[bytes], due: float) -> None:
        self.handler, self.items, self.due = find_handler(name), items, due
        self.results: list[Any] = [None] * len(items)
        self.missing = dict.fromkeys(range(len(items)))
        self.unclaimed = list(self.missing)
        self.offloaded = 0
        self.ended = asyncio.Event()
        self.error: HandlerError | None = None

    def is_unclaimed(self, position: int) -> bool:
        place = bisect.bisect_left(self.unclaimed, position)
        return self.unclaimed[place : place + 1] == [position]


_Chunk = list[tuple[_Submission, int]]


def _batch_items(submission: _Submission, item_s: float | None, left_s: float) -> int:
    """A handler that takes batches is quicker with a full one, if there is time for that."""
    batch = submission.handler.batch or 1
    return max(1, min(batch, int(left_s / (2 * item_s)))) if item_s else batch


class PlainDevice:
    """`chunks` is how many it keeps at the edge. With no `server`, it works alone."""

    def __init__(self, server: str | None, *, chunks: int = 2) -> None:
        self._server, self._chunks = server, chunks if server else 0
        self._open: list[_Submission] = []
        self._calls: dict[asyncio.Task, _Chunk] = {}
        self._edge_item_s: dict[str, float] = {}
        self._own_item_s: dict[str, float] = {}
        self._toolbox, self._thread = HandlerSet(on_device=True), ThreadPoolExecutor(1)
        self._is_working = self._is_planning = False

    async def __aenter__(self) -> "PlainDevice":
        reuse_large_buffers()
        self._loop = asyncio.get_running_loop()
        await self._loop.run_in_executor(self._thread, self._toolbox.build_all)
        if self._server:
            # A connection of its own, as a device in a process of its own would have.
            options = [*OPTIONS, ("grpc.use_local_subchannel_pool", 1)]
            self._channel = grpc.aio.insecure_channel(self._server, options)
            self._run = self._channel.unary_unary("/plain.Queue/Run")
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._channel.channel_ready(), 5)
        return self

    async def __aexit__(self, *_) -> None:
        for submission in list(self._open):
            self._end(submission)
        if self._server:
            await self._channel.close()
        await asyncio.to_thread(self._thread.shutdown)

    async def submit(self, name: str, items, *, deadline_s: float) -> PlainOutcome:
        began = time.monotonic()
        encoded = [values.encode(item, limits.ITEM_BYTES) for item in items]
        submission = _Submission(name, encoded, began + deadline_s)
        if encoded:
            bisect.insort(self._open, submission, key=lambda other: other.due)
            timer = self._loop.call_later(submission.due - time.monotonic(), self._end, submission)
            if not self._is_planning:
                # After this turn of the loop, so that submissions made together travel together.
                self._is_planning = True
                self._loop.call_soon(self._plan)
            try:
                await submission.ended.wait()
            finally:
                timer.cancel()
                self._end(submission)
        if submission.error:
            raise submission.error
        elapsed_s = time.monotonic() - began
        return PlainOutcome(
            submission.results, not submission.missing, submission.offloaded, elapsed_s
        )

    def _end(self, submission: _Submission) -> None:
        if not submission.ended.is_set():
            submission.ended.set()
            self._open.remove(submission)
            for call, chunk in self._calls.items():
                if all(owner.ended.is_set() for owner, _ in chunk):
                    call.cancel()

    def _plan(self, _=None) -> None:
        self._is_planning = False
        while len(self._calls) < self._chunks and (chunk := self._edge_chunk()):
            self._calls[call := asyncio.create_task(self._offload(chunk))] = chunk
            call.add_done_callback(self._calls.pop)
            call.add_done_callback(self._plan)
        if not self._is_working and (chunk := self._own_chunk()):
            self._is_working = True
            job = Job(chunk[0][0].handler.name, [s.items[i] for s, i in chunk], CHUNK_S)
            work = self._loop.run_in_executor(self._thread, self._toolbox.run, job)
            work.add_done_callback(lambda work: self._worked(chunk, work.result()[0]))

    def _edge_chunk(self) -> _Chunk:
        """From the backs of the most urgent submissions that share a handler."""
        chunk: _Chunk = []
        size, now = 0, time.monotonic()
        for submission in self._open:
            if chunk and submission.handler is not chunk[0][0].handler:
                continue
            item_s = self._edge_item_s.get(submission.handler.name)
            if submission.due - now < (item_s or 0) / 2:
                continue
            most = _batch_items(submission, item_s, submission.due - now)
            most = max(most, round(CHUNK_S / item_s)) if item_s else most
            while submission.unclaimed and len(chunk) < most and size < CHUNK_BYTES:
                chunk.append((submission, position := submission.unclaimed.pop()))
                size += len(submission.items[position])
            if len(chunk) >= most or size >= CHUNK_BYTES:
                break
        return chunk

    def _own_chunk(self) -> _Chunk:
        """From the front of the most urgent submission. With no better use, it races the edge."""
        now, race = time.monotonic(), []
        for submission in self._open:
            handler, left_s = submission.handler, submission.due - now
            item_s = self._own_item_s.get(handler.name, 0)
            if handler.on_device is None or item_s > left_s:
                continue
            most = _batch_items(submission, item_s, left_s)
            most = max(most, int(min(CHUNK_S, left_s) / item_s)) if item_s else most
            if submission.unclaimed:
                front = submission.unclaimed[:most]
                # What it may not finish in time, the edge may take as well.
                if item_s and 1.5 * len(front) * item_s + CHUNK_S < left_s:
                    del submission.unclaimed[:most]
                return [(submission, position) for position in front]
            front = [(submission, i) for i in itertools.islice(submission.missing, most)]
            if left_s < 2 * len(submission.missing) * item_s + CHUNK_S:
                return front
            race = race or front
        return race

    async def _offload(self, chunk: _Chunk) -> None:
        now, (first, _), (last, _) = time.monotonic(), chunk[0], chunk[-1]
        items = [submission.items[position] for submission, position in chunk]
        request = msgpack.encode((first.handler.name, items, first.due - now, last.due - now))
        try:
            reply = await self._run(request, timeout=min(last.due - now, 1e6))
        except grpc.aio.AioRpcError:
            self._accept(chunk, BatchResult([], 0), self._edge_item_s)
            await asyncio.sleep(RETRY_S)
        else:
            self._accept(chunk, msgpack.decode(reply, type=BatchResult), self._edge_item_s)

    def _worked(self, chunk: _Chunk, result: BatchResult) -> None:
        self._is_working = False
        self._accept(chunk, result, self._own_item_s)
        self._plan()

    def _accept(self, chunk: _Chunk, result: BatchResult, speeds: dict[str, float]) -> None:
        name, finished, now = chunk[0][0].handler.name, len(result.results), time.monotonic()
        if finished:
            item_s = max(result.busy_s / finished, CHUNK_S / limits.ITEMS_PER_BATCH)
            speeds[name] = 0.7 * speeds.get(name, item_s) + 0.3 * item_s
        for place, (submission, position) in enumerate(chunk):
            if submission.ended.is_set() or position not in submission.missing:
                continue
            if place < finished and now <= submission.due:
                del submission.missing[position]
                submission.results[position] = values.decode(result.results[place])
                submission.offloaded += speeds is self._edge_item_s
                if submission.is_unclaimed(position):
                    submission.unclaimed.remove(position)
                if not submission.missing:
                    self._end(submission)
            elif place == finished and result.error:
                submission.error = HandlerError(result.error, position, submission.results)
                self._end(submission)
            elif not submission.is_unclaimed(position):
                bisect.insort(submission.unclaimed, position)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--handlers", required=True, help="a module or FILE.py, as for bs-server")
    parser.add_argument("--servers", type=int, default=2, help="worker processes")
    parser.add_argument("--order", choices=["arrival", "deadline"], default="deadline")
    parser.add_argument("--listen", default="127.0.0.1:50052", help="port 0 picks a free one")
    try:
        from uvloop import run
    except ImportError:
        from asyncio import run
    reuse_large_buffers()
    try:
        run(serve(**vars(parser.parse_args())))
    except WhittleEdgeError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
