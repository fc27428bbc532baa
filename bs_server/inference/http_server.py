"""The protocol over HTTP, with its extension for binary tensors."""

import asyncio
import contextlib
import functools
import logging
import re
from collections.abc import AsyncIterator
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

import grpc
from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError
from msgspec import json

from bs_server.inference import http_body, https, intake
from bs_server.inference.intake import Permit
from bs_server.inference.messages import Rejection
from bs_server.inference.service import InferenceService
from bs_server.rpc.access import Denied
from whittle_common.program.connection import Address
from whittle_common.program.process import allow_connections

_CLIENTS_FAULTS = (HttpProcessingError, web.RequestPayloadError, ConnectionError)

log = logging.getLogger("whittle_edge.http")
# aiohttp logs a traceback for each request that is not HTTP. That is the client's news, not ours.
log.addFilter(lambda line: not (line.exc_info and isinstance(line.exc_info[1], _CLIENTS_FAULTS)))

_MODEL_PATH = re.compile(r"/v2/models/(.+?)(?:/versions/([^/]+))?(?:/(ready|infer))?")
_MOST_CONNECTIONS = 10_000
_IDLE_S = 75.0
"""Longer than proxies keep a connection, so that it is they who close it."""
_HANDSHAKE_S = 10.0
_SHUTDOWN_S = 0.5


@contextlib.asynccontextmanager
async def serving_http(listen: str, service: InferenceService) -> AsyncIterator[Address]:
    wanted = Address.parse(listen, "--http")
    server = _Server(service)
    tls: dict[str, Any] = {}
    if service.access.certificates.files:
        context = https.RenewingContext.of(service.access.certificates)
        tls = {"ssl": context, "ssl_handshake_timeout": _HANDSHAKE_S}
    try:
        listener = await asyncio.get_running_loop().create_server(
            server, wanted.host, wanted.port, backlog=1024, **tls
        )
    except OSError as error:
        raise wanted.cannot_listen(error) from None
    try:
        yield Address(wanted.host, listener.sockets[0].getsockname()[1])
    finally:
        listener.close()
        server.pre_shutdown()
        await server.shutdown(_SHUTDOWN_S)


class _Server(web.Server):
    def __init__(self, service: InferenceService) -> None:
        super().__init__(
            self._serve,
            handler_cancellation=True,
            keepalive_timeout=_IDLE_S,
            access_log=None,
            logger=log,
        )
        self._service = service
        # The agents need open files too.
        self._most_connections = min(_MOST_CONNECTIONS, allow_connections(0) // 2)

    def connection_made(self, handler: Any, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        if len(self.connections) > self._most_connections:
            transport.abort()

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        service, path = self._service, request.rel_url.raw_path.rstrip("/")
        try:
            if path == "/v2/health/live":
                return _json({"live": True})
            if path == "/v2/health/ready":
                return self._readiness()
            certified = https.names_in(request.get_extra_info("peercert"))
            name = service.access.name_of(request.headers.get("Authorization"), certified)
            with service.intake.admit(name or request.remote or "") as permit:
                response = await self._route(request, path, permit)
        except Denied as denied:
            if denied.status is grpc.StatusCode.PERMISSION_DENIED:
                return _json({"error": str(denied)}, HTTPStatus.FORBIDDEN)
            response = _json({"error": str(denied)}, HTTPStatus.UNAUTHORIZED)
            response.headers["WWW-Authenticate"] = "Bearer"
            return response
        except Rejection as rejection:
            response = _json({"error": str(rejection)}, rejection.status)
        if request.method == "POST":
            service.count("http", response.status)
        return response

    async def _route(self, request: web.BaseRequest, path: str, permit: Permit) -> web.Response:
        if path == "/v2":
            return _json(self._service.server_metadata())
        if not (match := _MODEL_PATH.fullmatch(path)):
            raise Rejection("no such path; try /v2/models/NAME/infer", HTTPStatus.NOT_FOUND)
        model, version, action = map(unquote, match.groups(""))
        self._service.find(model, version)
        if (action == "infer") != (request.method == "POST"):
            text = "POST to /v2/models/NAME/infer, and GET the rest"
            raise Rejection(text, HTTPStatus.METHOD_NOT_ALLOWED)
        if action == "infer":
            return await self._infer(request, model, version, permit)
        if action == "ready":
            return self._readiness(name=model)
        return _json(self._service.model_metadata(model, version))

    def _readiness(self, **fields: str) -> web.Response:
        ready = self._service.is_ready
        status = HTTPStatus.OK if ready else HTTPStatus.SERVICE_UNAVAILABLE
        return _json({**fields, "ready": ready}, status)

    async def _infer(
        self, request: web.BaseRequest, model: str, version: str, permit: Permit
    ) -> web.Response:
        service, body = self._service, await _read(request, permit)
        json_bytes = _json_length(request, len(body))
        decode = functools.partial(http_body.decode, model, version, body, json_bytes)
        asked, binary = await service.convert(json_bytes, decode)
        del body, decode
        answer = await service.infer(permit, asked, None)
        listed_bytes = sum(
            each.nbytes for name, each in answer.outputs.items() if name not in binary
        )
        encode = functools.partial(http_body.encode, answer, binary)
        sent, length = await service.convert(listed_bytes, encode)
        kind = "application/json" if length is None else "application/octet-stream"
        response = web.Response(body=sent, content_type=kind)
        if length is not None:
            response.headers[http_body.JSON_LENGTH] = str(length)
        permit.count(len(sent))
        try:
            async with asyncio.timeout(intake.TRANSFER_S):
                await response.prepare(request)
                await response.write_eof()
        except (TimeoutError, ConnectionError):
            if request.transport is not None:
                request.transport.abort()
        return response


async def _read(request: web.BaseRequest, permit: Permit) -> bytearray:
    """Counts the bytes as they come, and after decompression: a header's word takes no memory."""
    if (request.content_length or 0) > intake.BODY_BYTES:
        permit.hold(request.content_length or 0)
    expects = request.headers.get("Expect", "").lower() == "100-continue"
    if expects and request.version == HttpVersion11 and request.transport is not None:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    body = bytearray()
    try:
        async with asyncio.timeout(intake.TRANSFER_S):
            while piece := await request.content.readany():
                permit.hold(len(body) + len(piece))
                body += piece
    except TimeoutError:
        raise intake.too_slow() from None
    except _CLIENTS_FAULTS:
        raise Rejection("the body is not in the encoding that its headers state") from None
    return body


def _json_length(request: web.BaseRequest, body_bytes: int) -> int:
    if (stated := request.headers.get(http_body.JSON_LENGTH)) is None:
        return body_bytes
    if not re.fullmatch("[0-9]{1,10}", stated) or int(stated) > body_bytes:
        raise Rejection(f"{http_body.JSON_LENGTH} must be at most the body's {body_bytes} bytes")
    return int(stated)


def _json(content: object, status: HTTPStatus = HTTPStatus.OK) -> web.Response:
    return web.Response(body=json.encode(content), status=status, content_type="application/json")
