"""Puts a base station together: the gRPC server, its workers and its monitoring."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from bs_server.auction.central import central_policy
from bs_server.cell.settings import ServerSettings, servers_of
from bs_server.cell.station import Station
from bs_server.monitoring.log_lines import logging_of
from bs_server.rpc.access import Access
from bs_server.rpc.listening import listen
from bs_server.rpc.readiness import Readiness
from bs_server.rpc.service import AttendService
from bs_server.rpc.work_service import WorkService
from bs_server.workers.choice import handlers_of, workers_of
from bs_server.workers.interface import Workers
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.policies.calling import check_policy
from whittle_common.program.certificates import CertificateStore
from whittle_common.program.connection import SERVER_OPTIONS, Address
from whittle_common.program.process import Tasks, allow_connections
from whittle_common.program.tls import TlsFiles
from whittle_common.protocol import codec

log = logging.getLogger("whittle_edge.server")

_LAST_WRITES_S = 0.5
_GRPC_STOP_S = 1.0


@dataclass(kw_only=True)
class RunningServer:
    """The parts of a station that listens. Its run lasts until `service.ended` is done."""

    settings: ServerSettings
    address: Address
    station: Station
    service: AttendService
    work: WorkService
    workers: Workers | None
    access: Access
    readiness: Readiness
    metrics: Address | None = None
    reload_failed: bool = False
    """The last SIGHUP was refused, so the station and its files disagree."""
    _draining: Tasks = field(default_factory=Tasks)

    def change(self, scenario: Scenario, settings: ServerSettings) -> None:
        """Raises InputError, having changed nothing, if the cell cannot follow."""
        if (settings.pace is None) != (self.station.clock.pace_s is None):
            raise InputError("a change between the virtual and the wall clock needs a restart")
        check_policy(scenario)
        servers = servers_of(scenario, settings)
        central_policy(scenario, servers)
        self.station.check_change(scenario)
        if self.workers is not None:
            self.workers.resize(servers)
        self.settings = settings
        self.service.change(scenario, settings)

    def reload_tokens(self) -> None:
        """Raises InputError, having changed nothing, if their file is wrong."""
        self.access.reload()
        self.service.check_credentials()

    def terminate(self) -> None:
        """End the run once the calls that are running have been answered. Called again: now."""
        if self._draining:
            self.service.stop()
        else:
            self._draining.start(self._drain())

    async def _drain(self) -> None:
        grace_s, scheduler = self.settings.shutdown_grace, self.station.scheduler
        if calls := scheduler.calls_running:
            log.info("stopping: waiting up to %g s for running calls (%d)", grace_s, calls)
        # Agents go just after the scheduler has heard, so that it keeps their streams for answers.
        asyncio.get_running_loop().call_soon(self.readiness.stop)
        try:
            await self.work.drain(grace_s)
        finally:
            if calls := scheduler.calls_running:
                log.warning("calls lost to the end of --shutdown-grace: %d", calls)
            self.service.stop()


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
    names = [codec.SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME]
    reflection.enable_server_reflection(names, server)
