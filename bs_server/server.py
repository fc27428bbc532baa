"""Puts a base station together: the gRPC server, its workers and its monitoring."""

import asyncio
import contextlib
import errno
import logging
import secrets
import socket
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from bs_server.auction.central import central_policy
from bs_server.cell.overload.pacer import Pacer
from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station, servers_of
from bs_server.monitoring.log_lines import OverloadLog, RosterLog
from bs_server.rpc.service import Service
from bs_server.rpc.work_service import WorkService
from bs_server.workers.choice import handlers_of, workers_of
from bs_server.workers.interface import Workers
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.policies.calling import check_policy
from whittle_common.program.connection import SERVER_OPTIONS, Address
from whittle_common.program.keyring import Keyring, Keys
from whittle_common.program.process import allow_connections
from whittle_common.program.tls import TlsFiles
from whittle_common.protocol import codec

log = logging.getLogger("whittle_edge.server")

_GRACE_S = 0.5
_SHUTDOWN_S = 2.0


@dataclass
class RunningServer:
    station: Station
    service: Service
    address: Address
    workers: Workers | None
    work: WorkService
    metrics: Address | None = None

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
        self.service.change(scenario, settings)


@contextlib.asynccontextmanager
async def base_station(
    scenario: Scenario, settings: ServerSettings, tls: TlsFiles
) -> AsyncIterator[RunningServer]:
    """A listening server, for as long as the block lasts."""
    check_policy(scenario)
    wanted = Address.parse(settings.listen, "--listen")
    keyring = Keyring(tls)
    credentials = _credentials(keyring)
    handlers = handlers_of(settings)
    station = Station(scenario, settings, secrets.randbits(63) + 1, handlers)
    server = grpc.aio.server(options=SERVER_OPTIONS)
    address = _bind(server, wanted, credentials)
    if credentials is None and not address.is_loopback:
        log.warning("listening on %s without TLS: whoever can reach it can join and bid", address)

    async with contextlib.AsyncExitStack() as stack:
        workers = workers_of(settings, station.auction.servers)
        if workers is not None:
            stack.push_async_callback(workers.stop)
            await workers.start()
        service = Service(station, tls.tls_ca is not None, allow_connections(0))
        edge = WorkService(station, workers)
        if workers is not None:
            service.on_change = edge.advance
        running = RunningServer(station, service, address, workers, edge)
        if settings.metrics is not None:
            from bs_server.monitoring.web import monitoring

            watched = monitoring(settings.metrics, station, service, keyring)
            running.metrics = stack.enter_context(watched)
        if isinstance(station.clock, Pacer):
            service.on_slot.append(OverloadLog(station.clock).look)
        comings = RosterLog(station.roster)
        checker = await _register(server, service, edge)
        await server.start()
        service.start()
        try:
            yield running
        finally:
            comings.stop()
            await checker.enter_graceful_shutdown()
            service.stop()
            edge.stop()
            # With a frozen peer gRPC's own stop can outlast its grace by many seconds.
            await asyncio.wait([asyncio.create_task(server.stop(_GRACE_S))], timeout=_SHUTDOWN_S)


def _credentials(keyring: Keyring) -> grpc.ServerCredentials | None:
    """gRPC asks before each handshake whether the certificates have been renewed."""
    if not keyring.files:
        return None
    in_use = keyring.current()

    def configuration(keys: Keys) -> grpc.ServerCertificateConfiguration:
        if keys.identity is None:
            raise InputError("a server with --tls-ca needs --tls-cert and --tls-key too")
        return grpc.ssl_server_certificate_configuration([keys.identity], keys.authority)

    def renewal() -> grpc.ServerCertificateConfiguration | None:
        nonlocal in_use
        before, in_use = in_use, keyring.current()
        return None if in_use is before else configuration(in_use)

    mutual = in_use.authority is not None
    return grpc.dynamic_ssl_server_credentials(configuration(in_use), renewal, mutual)  # type: ignore[arg-type]


def _bind(server: grpc.aio.Server, wanted: Address, tls: grpc.ServerCredentials | None) -> Address:
    try:
        # gRPC gives no cause for a failure, and is content with one address of a name's several.
        for family, _, _, _, place in socket.getaddrinfo(*wanted, type=socket.SOCK_STREAM):
            try:
                socket.create_server(place, family=family).close()
            except OSError as error:
                if wanted.host == place[0] or error.errno == errno.EADDRINUSE:
                    raise
        if tls is None:
            return Address(wanted.host, server.add_insecure_port(str(wanted)))
        return Address(wanted.host, server.add_secure_port(str(wanted), tls))
    except OSError as error:
        raise wanted.cannot_listen(error) from None
    except RuntimeError:
        raise InputError(f"cannot listen on {wanted}") from None


async def _register(server: grpc.aio.Server, service: Service, edge: WorkService) -> Any:
    """Add our calls, which take raw bytes, and the standard two. Returns the health service."""
    calls: dict[str, Any] = {
        "Attend": grpc.stream_stream_rpc_method_handler(service.attend),
        "Offload": grpc.unary_unary_rpc_method_handler(edge.offload),
        "Work": grpc.stream_stream_rpc_method_handler(edge.work),
    }
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(codec.SERVICE, calls)])
    checker = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checker, server)
    await checker.set(codec.SERVICE, health_pb2.HealthCheckResponse.SERVING)
    names = [codec.SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME]
    reflection.enable_server_reflection(names, server)
    return checker
