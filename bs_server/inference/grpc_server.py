"""The protocol's gRPC service, on the station's own port."""

import asyncio
import contextlib
import functools
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

import grpc

from bs_server.inference import grpc_body, intake
from bs_server.inference.intake import Permit
from bs_server.inference.messages import Rejection
from bs_server.inference.service import InferenceService
from bs_server.rpc.access import Denied

_CODES = {
    HTTPStatus.BAD_REQUEST: grpc.StatusCode.INVALID_ARGUMENT,
    HTTPStatus.NOT_FOUND: grpc.StatusCode.NOT_FOUND,
    HTTPStatus.REQUEST_TIMEOUT: grpc.StatusCode.DEADLINE_EXCEEDED,
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE: grpc.StatusCode.RESOURCE_EXHAUSTED,
    HTTPStatus.TOO_MANY_REQUESTS: grpc.StatusCode.RESOURCE_EXHAUSTED,
    HTTPStatus.INTERNAL_SERVER_ERROR: grpc.StatusCode.INTERNAL,
    HTTPStatus.SERVICE_UNAVAILABLE: grpc.StatusCode.UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT: grpc.StatusCode.DEADLINE_EXCEEDED,
}
_UNREAD_BYTES = 1_000_000
"""What a message counts for while it arrives: gRPC does not show its size until then."""


class GrpcInference:
    """Serves unary calls as streams. On the wire that is the same, but a stream's handler runs
    before its message has arrived, and can turn it away."""

    def __init__(self, service: InferenceService) -> None:
        self._service = service
        self._transfers: set[asyncio.Task[Any]] = set()

    def add_to(self, server: grpc.aio.Server) -> None:
        calls: dict[str, Any] = {
            method: grpc.stream_unary_rpc_method_handler(functools.partial(self._probe, method))
            for method in ("ServerLive", "ServerReady")
        }
        for method in ("ServerMetadata", "ModelReady", "ModelMetadata", "ModelInfer"):
            serve = functools.partial(self._serve, method)
            calls[method] = grpc.stream_stream_rpc_method_handler(serve)
        handler = grpc.method_handlers_generic_handler(grpc_body.SERVICE, calls)
        server.add_generic_rpc_handlers([handler])

    async def _probe(self, method: str, _: object, context: Any) -> bytes:
        """Open to all, so its message is never read."""
        if method == "ServerLive":
            return grpc_body.serialize(method, live=True)
        return grpc_body.serialize(method, ready=self._service.is_ready)

    async def _serve(self, method: str, _: object, context: Any) -> None:
        try:
            client = self._service.access.name_of_call(context) or _host_of(context.peer())
            with self._service.intake.admit(client) as permit:
                permit.hold(_UNREAD_BYTES)
                reply = await self._reply(method, permit, context)
                permit.count(len(reply))
                await self._transfer(context.write(reply))
        except Denied as denied:
            await _unless_gone(context.abort(denied.status, str(denied)))
        except Rejection as rejection:
            if method == "ModelInfer":
                self._service.count("grpc", rejection.status)
            await _unless_gone(context.abort(_CODES[rejection.status], str(rejection)))
        else:
            if method == "ModelInfer":
                self._service.count("grpc", HTTPStatus.OK)

    async def _reply(self, method: str, permit: Permit, context: Any) -> bytes:
        service = self._service
        if not isinstance(data := await self._transfer(_read(permit, context)), bytes):
            raise Rejection("the call brought no request")
        permit.hold(len(data))
        message = grpc_body.parse(method, data)
        if method == "ServerMetadata":
            return grpc_body.serialize(method, **service.server_metadata())
        if method == "ModelMetadata":
            return grpc_body.serialize(
                method, **service.model_metadata(message.name, message.version)
            )
        if method == "ModelReady":
            with contextlib.suppress(Rejection):
                service.find(message.name, message.version)
                return grpc_body.serialize(method, ready=service.is_ready)
            return grpc_body.serialize(method, ready=False)
        listed_bytes = 0 if message.raw_input_contents else len(data)
        request = await service.convert(listed_bytes, functools.partial(grpc_body.decode, message))
        del data, message
        return grpc_body.encode(await service.infer(permit, request, context.time_remaining()))

    async def _transfer(self, transfer: Any) -> Any:
        """Gives up on a slow peer without cancelling its read, which would leak gRPC's memory.
        The end of the call completes it."""
        task = asyncio.create_task(_unless_gone(transfer))
        self._transfers.add(task)
        task.add_done_callback(self._transfers.discard)
        await asyncio.wait([task], timeout=intake.TRANSFER_S)
        if not task.done():
            raise intake.too_slow()
        return task.result()


async def _read(permit: Permit, context: Any) -> Any:
    async with permit.blind_reads:
        return await context.read()


async def _unless_gone(transfer: Any) -> Any:
    """gRPC would log a traceback for each caller that has left, or whose message it refused."""
    with contextlib.suppress(grpc.aio.BaseError, grpc.aio.InternalError):
        return await transfer


def _host_of(peer: str) -> str:
    """From ipv4:10.0.0.7:4321, or ipv6:%5B::1%5D:4321."""
    return unquote(peer.partition(":")[2].rpartition(":")[0]).strip("[]")
