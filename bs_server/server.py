"""Puts a base station together: the gRPC server, its workers and its monitoring."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import AsyncIterator
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from bs_server.inference import grpc_body
from bs_server.inference.serving import serving_inference
from bs_server.monitoring.log_lines import logging_of
from bs_server.rpc.access import Access
from bs_server.rpc.listening import listen
from bs_server.rpc.readiness import Readiness
from bs_server.rpc.running import RunningServer
from bs_server.rpc.service import AttendService
from bs_server.rpc.work_service import WorkService
from bs_server.workers.choice import handlers_of, workers_of
from whittle_common.model.scenario import Scenario
from whittle_common.policies.calling import check_policy
from whittle_common.program.certificates import CertificateStore
from whittle_common.program.connection import SERVER_OPTIONS, Address
from whittle_common.program.process import allow_connections
from whittle_common.program.tls import TlsFiles
from whittle_common.protocol import codec

log = logging.getLogger("whittle_edge.server")

_LAST_WRITES_S = 0.5
_GRPC_STOP_S = 1.0


def _is_news(line: logging.LogRecord) -> bool:
    """gRPC logs a traceback if a call has ended, by a client's fault, before its status is sent."""
    error = line.exc_info[1] if line.exc_info else None
    return not (isinstance(error, grpc.aio.InternalError) and "SendStatusFromServer" in str(error))


logging.getLogger("grpc._cython.cygrpc").addFilter(_is_news)


@contextlib.asynccontextmanager
async def base_station(
    scenario: Scenario, settings: ServerSettings, tls: TlsFiles
) -> AsyncIterator[RunningServer]:
    """A listening server, for as long as the block lasts."""
    check_policy(scenario)
    wanted = Address.parse(settings.listen, "--listen")
    certificates = CertificateStore(tls)
    handlers = handlers_of(settings)
    station = Station(scenario, settings, secrets.randbits(63) + 1, handlers)
    access = Access(settings.tokens, certificates, station.auction.rejected)
    interceptors = [] if settings.tokens is None else [access]
    server = grpc.aio.server(options=SERVER_OPTIONS, interceptors=interceptors)
    address = listen(server, wanted, certificates)
    if not tls and settings.tokens is not None:
        log.warning("--tokens without TLS: whoever can watch the network can copy a token")
    elif not tls and not address.is_loopback:
        log.warning("listening on %s without TLS: whoever can reach it can join and bid", address)

    async with contextlib.AsyncExitStack() as stack:
        workers = workers_of(settings, station.auction.servers, handlers)
        if workers is not None:
            stack.push_async_callback(workers.stop)
            await workers.start()
        service = AttendService(station, access, allow_connections(0))
        work, readiness = WorkService(station, workers), Readiness(station)
        readiness.on_change = service.turn_away
        if workers is not None:
            service.on_change = work.advance
        running = RunningServer(
            settings=settings,
            address=address,
            station=station,
            service=service,
            work=work,
            workers=workers,
            access=access,
            readiness=readiness,
        )
        if settings.metrics is not None:
            from bs_server.monitoring.web import monitoring

            running.metrics = stack.enter_context(monitoring(settings.metrics, running))
        inference = serving_inference(running, server, running.inference_answers)
        await stack.enter_async_context(inference)
        _register(server, running)
        await server.start()
        service.start()
        try:
            with logging_of(station, service):
                yield running
        finally:
            readiness.stop()
            service.stop()
            work.stop()
            # With a frozen peer gRPC's own stop can outlast its grace by many seconds.
            stopping = asyncio.create_task(server.stop(_LAST_WRITES_S))
            await asyncio.wait([stopping], timeout=_GRPC_STOP_S)


def _register(server: grpc.aio.Server, running: RunningServer) -> None:
    """Add our calls, which take raw bytes, and the standard services."""
    calls: dict[str, Any] = {
        "Attend": grpc.stream_stream_rpc_method_handler(running.service.attend),
        "Offload": grpc.unary_unary_rpc_method_handler(running.work.offload),
        "Work": grpc.stream_stream_rpc_method_handler(running.work.work),
    }
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(codec.SERVICE, calls)])
    health_pb2_grpc.add_HealthServicer_to_server(running.readiness, server)
    names = [codec.SERVICE, grpc_body.SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME]
    reflection.enable_server_reflection(names, server, grpc_body.reflection_pool(names))
