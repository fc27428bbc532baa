"""Opens the protocol's transports on a station."""

import contextlib
import logging
from collections import Counter
from collections.abc import AsyncIterator

import grpc

from bs_server.inference.grpc_server import GrpcInference
from bs_server.inference.service import InferenceService
from bs_server.rpc.running import RunningServer

log = logging.getLogger("whittle_edge.server")


@contextlib.asynccontextmanager
async def serving_inference(
    running: RunningServer, server: grpc.aio.Server, answers: Counter[tuple[str, ...]]
) -> AsyncIterator[None]:
    """On a gRPC server that has not yet started, and over HTTP if there is an address for it."""
    service = InferenceService(running, answers)
    access, http = running.access, running.settings.http
    GrpcInference(service).add_to(server)
    if http is None:
        yield
        return
    from bs_server.inference.http_server import serving_http

    async with serving_http(http, service) as address:
        scheme = "https" if access.certificates.files else "http"
        log.info("inference on %s://%s/v2", scheme, address)
        if scheme == "http" and access.tokens_path is None and not address.is_loopback:
            log.warning("--http without TLS or --tokens: whoever can reach it can run the models")
        yield
