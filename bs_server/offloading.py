"""The Offload call: real work, taken only under a grant."""

import asyncio
import logging
from typing import Any

import grpc

from bs_server.service import STATUS
from bs_server.station import Station
from bs_server.workers import Workers
from whittle_common.base.errors import RunError
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Batch
from whittle_common.work.batches import BatchResult

log = logging.getLogger("whittle_edge.server")


class Offloading:
    def __init__(
        self, station: Station, workers: Workers | None, handlers: tuple[str, ...]
    ) -> None:
        self._station, self._workers, self._handlers = station, workers, handlers
        self._running: set[asyncio.Task[BatchResult | None]] = set()

    async def offload(self, data: bytes, context: Any) -> bytes:
        try:
            batch = codec.decode_batch(data)
        except codec.WireError as error:
            self._station.auction.rejected[error.reason] += 1
            status = STATUS.get(error.reason, grpc.StatusCode.INVALID_ARGUMENT)
            await context.abort(status, str(error))
        if not self._station.claim(batch.grant):
            text = f"{batch.grant.user[:128]!r} holds no unused grant for slot {batch.grant.slot}"
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, text)
        if batch.handler not in self._handlers:
            self._station.release("failed")
            text = f"this server has no handler {batch.handler[:128]!r}"
            await context.abort(grpc.StatusCode.NOT_FOUND, text)
        # The server stays busy until the work ends, even if its caller has long given up.
        task = asyncio.create_task(self._run(batch))
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        result = await asyncio.shield(task)
        if result is None:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "the edge worker was lost")
        assert result is not None
        return codec.encode_result(result)

    async def _run(self, batch: Batch) -> BatchResult | None:
        assert self._workers is not None
        result = None
        try:
            result = await self._workers.run(batch)
        except RunError as error:
            log.warning("%s", error)
        finally:
            self._station.release("failed" if result is None or result.error else "done")
        return result
