"""A station that is listening: its parts, and what an operator can ask of it."""

import asyncio
import logging
from collections import Counter
from dataclasses import dataclass, field

from bs_server.auction.central import central_policy
from bs_server.cell.settings import ServerSettings, servers_of
from bs_server.cell.station import Station
from bs_server.rpc.access import Access
from bs_server.rpc.readiness import Readiness
from bs_server.rpc.service import AttendService
from bs_server.rpc.work_service import WorkService
from bs_server.workers.interface import Workers
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.policies.calling import check_policy
from whittle_common.program.connection import Address
from whittle_common.program.process import Tasks

log = logging.getLogger("whittle_edge.server")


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
    inference_answers: Counter[tuple[str, ...]] = field(default_factory=Counter)
    """Inference requests answered, by HTTP status and transport."""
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
