"""Takes up changed files while the station runs: all of each file, or nothing of it."""

import logging
from collections.abc import Callable
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any, NamedTuple

from bs_server.cell.settings import ServerSettings
from bs_server.work.settings import WorkSettings
from whittle_common.base.errors import InputError
from whittle_common.model.scarcity_settings import BAND_SETTINGS
from whittle_common.model.scenario import Scenario
from whittle_common.program.logs import set_up_logging
from whittle_common.program.tls import TlsFiles

if TYPE_CHECKING:
    from bs_server.rpc.running import RunningServer

log = logging.getLogger("whittle_edge.server")

CELL_SETTINGS = (
    "servers",
    "policy",
    "params",
    "seed",
    "alpha",
    "penalty",
    "discount",
    "max_share",
    *BAND_SETTINGS,
)
"""What a station reads of a scenario, beside `slots`."""
_CHANGEABLE = {*CELL_SETTINGS, "pace", "max_pace", "max_users", "log_level", "log_json"}
_CHANGEABLE |= {"shutdown_grace", "request_deadline"}
_CHANGEABLE |= {field.name for field in fields(WorkSettings)}
_CHANGEABLE -= {"seed", *BAND_SETTINGS}


class Plan(NamedTuple):
    """All that a station is told."""

    scenario: Scenario
    settings: ServerSettings
    tls: TlsFiles
    options: dict[str, Any]
    """The flags that belong to none of those."""
    overridden: list[str]

    def values(self) -> dict[str, Any]:
        cell = {name: getattr(self.scenario, name) for name in (*CELL_SETTINGS, "slots")}
        return cell | asdict(self.settings) | asdict(self.tls) | self.options


class Reloader:
    """What SIGHUP does. `read` gives the plan as the file at `path` now has it."""

    def __init__(
        self,
        path: str | None,
        plan: Plan,
        read: Callable[[], Plan],
        server: "RunningServer",
    ) -> None:
        self._path, self._plan, self._read, self._server = path, plan, read, server

    def reload(self) -> None:
        """A mistake in one file holds up no other: a token is revoked whatever --config says."""
        server = self._server
        server.reload_failed = False
        for step, kept in (
            (server.reload_tokens, "the tokens stay as they were"),
            (self._reload_config, "nothing has changed"),
        ):
            try:
                step()
            except Exception as error:
                server.reload_failed = True
                log.error("%s: %s", kept, error, exc_info=not isinstance(error, InputError))
        if server.workers is not None:
            server.workers.reload()

    def _reload_config(self) -> None:
        if self._path is None:
            log.info("SIGHUP: there is no --config to read again")
            return
        plan = self._read()
        changes = self._changes(plan)
        self._server.change(plan.scenario, plan.settings)
        self._plan = plan
        log.info("read %s again: %s", self._path, ", ".join(changes) or "no change")
        if plan.overridden:
            log.warning("flags or variables override its %s", ", ".join(plan.overridden))
        if any(change.startswith("log_") for change in changes):
            set_up_logging(plan.options["log_level"], plan.options["log_json"])

    def _changes(self, plan: Plan) -> list[str]:
        old, new = self._plan.values(), plan.values()
        changed = [name for name in new if new[name] != old[name]]
        if fixed := [name for name in changed if name not in _CHANGEABLE]:
            raise InputError(f"{self._path}: a change of {', '.join(fixed)} needs a restart")
        return [f"{name} {_shown(old[name])} -> {_shown(new[name])}" for name in changed]


def _shown(value: Any) -> str:
    return "default" if value in (None, ()) else str(value)
