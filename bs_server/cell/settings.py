"""What an operator tells a base station, beyond the scenario."""

import math
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from bs_server.work.settings import WorkSettings
from bs_server.workers.settings import WorkerSettings
from whittle_common.base import limits
from whittle_common.base.errors import InputError
from whittle_common.base.settings import Need, setting
from whittle_common.model.scenario import DEFAULT_USERS, Scenario
from whittle_common.model.world import default_servers

UserCount = Annotated[int, Meta(ge=1, le=limits.USERS_PER_CELL)]

_PACE_WITH_HANDLERS_S = 0.1
_VIRTUAL_CLOCK = Need("on the wall clock", lambda settings, _: settings.pace is None)
_REAL_WORK = Need("without --handlers or --models", lambda settings, _: settings.has_work)


@dataclass(frozen=True, kw_only=True)
class ServerSettings(WorkSettings, WorkerSettings):
    """The flags of `bs-server` that are no part of a scenario."""

    TOPIC = "The station"

    listen: str = setting("127.0.0.1:50051", "Where agents connect.", "HOST:PORT")
    metrics: str | None = setting(None, "Serve /metrics and the live page here.", "HOST:PORT")
    pace: Annotated[float, Meta(ge=0.001, le=86_400)] | None = setting(
        None,
        "Seconds a slot, on the wall clock. Default: the virtual clock, or with real work 0.1.",
        "SECONDS",
    )
    max_pace: Annotated[float, Meta(ge=0.001, le=86_400)] | None = setting(
        None,
        "Under overload, stretch slots up to this; --pace's own value for never. "
        "Default: 50 paces, and at least 5 s.",
        "SECONDS",
    )
    expect: UserCount | None = setting(None, "Start once so many users have joined.", "N")
    timeout: Annotated[float, Meta(gt=0, le=10**9)] = setting(
        30.0,
        "How long the virtual clock waits for a missing agent.",
        "SECONDS",
        needs=_VIRTUAL_CLOCK,
    )
    max_users: UserCount = setting(limits.USERS_PER_CELL, "Refuse users past so many.", "N")
    tokens: str | None = setting(
        None,
        "Demand a bearer token from this file, which `whittle-edge token` writes. "
        "SIGHUP reads it again.",
        "FILE",
    )
    shutdown_grace: Annotated[float, Meta(ge=0, le=86_400)] = setting(
        2.5, "On SIGTERM, wait so long for running calls.", "SECONDS", needs=_REAL_WORK
    )
    http: str | None = setting(
        None, "Serve the Open Inference Protocol over HTTP here.", "HOST:PORT"
    )
    request_deadline: Annotated[float, Meta(gt=0, le=86_400)] = setting(
        10.0, "The deadline of an inference request that states none.", "SECONDS", needs=_REAL_WORK
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        # Real work takes real time, so there is no virtual clock for it.
        if self.has_work and self.pace is None:
            object.__setattr__(self, "pace", _PACE_WITH_HANDLERS_S)
        if self.http is not None and not self.has_work:
            raise InputError("--http serves models; give --models or --handlers too")
        if self.max_pace is not None and self.max_pace < (self.pace or math.inf):
            raise InputError("--max-pace needs a --pace, and cannot be less than that")

    @property
    def longest_slot_s(self) -> float:
        return self.max_pace or max(50 * (self.pace or 0), 5.0)


def servers_of(scenario: Scenario, settings: ServerSettings) -> int:
    """M, which by default follows the users that are expected."""
    if scenario.servers is None:
        return default_servers(settings.expect or DEFAULT_USERS)
    return scenario.servers
