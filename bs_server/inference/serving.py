"""Opens the protocol's transports on a station."""

import contextlib
import logging
from collections.abc import AsyncIterator

import grpc

from bs_server.inference.grpc_server import GrpcInference
from bs_server.inference.service import InferenceService
from bs_server.rpc.access import Access

log = logging.getLogger("whittle_edge.server")


@contextlib.asynccontextmanager
async def serving_inference(
    service: InferenceService, server: grpc.aio.Server, access: Access, http: str | None
) -> AsyncIterator[None]:
    """On a gRPC server that has not yet started, and over HTTP if there is an address for it."""
    GrpcInference(service, access).add_to(server)
    if http is None:
        yield
        return
    from bs_server.inference.http_server import serving_http

    async with serving_http(http, service, access) as address:
        scheme = "https" if access.certificates.files else "http"
        log.info("inference on %s://%s/v2", scheme, address)
        if scheme == "http" and access.tokens_path is None and not address.is_loopback:
            log.warning("--http without TLS or --tokens: whoever can reach it can run the models")
        yield
