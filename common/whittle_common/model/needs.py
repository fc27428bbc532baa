"""What a scenario's settings need in order to have any effect. Each setting names its own.

A need is judged on a `Scenario` and its `Inputs`, or None where no files are read. In doubt it is
met: a warning must never be wrong.
"""

import inspect
from typing import Any

from whittle_common.base.held import Held
from whittle_common.base.settings import Need

_WAYPOINT = "waypoint"
_PLAIN_LEARNERS = ("known", "mle", "bayes", "bayes-mean")
"""Those that have no settings. `tracking` expects changes, and a plug-in may read anything."""


def _users_in(files: Any) -> int:
    listings = (files.devices, files.tasks, files.fixes)
    names = {name for rows in listings if rows for name in rows.names or ()}
    return max(len(names), files.devices.count if files.devices else 0)


def _all_given(column: Any) -> bool:
    """None of it is NaN. The commands load this module at start, so it does without NumPy."""
    return column is not None and bool((column == column).all())


def _has_table(scenario: Any) -> bool:
    return any((scenario.tasks, scenario.devices, scenario.sites, scenario.channel)) or (
        scenario.movement not in (None, _WAYPOINT)
    )


def _roams(scenario: Any) -> bool:
    return bool(scenario.movement or scenario.handover_heeds_prices)


def _tracks(scenario: Any) -> bool:
    return scenario.learner not in (*_PLAIN_LEARNERS, "psbl")


def _takes_alpha(scenario: Any) -> bool:
    """Of a penalty in a file, nothing is known here."""
    penalty = scenario.penalty
    return not isinstance(penalty, Held) or "alpha" in inspect.signature(penalty.item).parameters


def _compares_gains(scenario: Any) -> bool:
    return _roams(scenario) and scenario.handover != "nearest"


def _uses_links(scenario: Any, files: Any) -> bool:
    """Tasks that bring their own savings leave the link only its rate to matter by."""
    if scenario.savings != "physical":
        return False
    if not (files and files.tasks and _all_given(files.tasks.saving_mj)):
        return True
    batteries = scenario.battery_j or (files.devices and "battery_j" in files.devices.columns)
    return bool(batteries or scenario.band_hz or scenario.limits_uplink or _roams(scenario))


def _logs_hold(files: Any, *quantities: str) -> bool:
    return not (files and files.logs) or any(log.quantity in quantities for log in files.logs)


def not_in_devices(column: str) -> Need:
    def met(scenario: Any, files: Any) -> bool:
        devices = files and files.devices
        if not (devices and _all_given(devices.columns.get(column))):
            return True
        return bool(max(scenario.users or 0, _users_in(files)) > devices.count)

    return Need(f"where --devices gives every user's {column}", met)


def not_in_sites(column: str) -> Need:
    return Need(
        f"where --sites gives every site's {column}",
        lambda _, files: not (files and files.sites and _all_given(getattr(files.sites, column))),
    )


TABLE = Need("without an input file", lambda s, _: _has_table(s))
GENERATED_TASKS = Need("with --tasks", lambda s, _: s.tasks is None)
TASK_LENGTHS = Need("with --tasks", lambda s, _: s.tasks is None or _tracks(s))
PENALTY_WITH_ALPHA = Need("on a --penalty without the argument alpha", lambda s, _: _takes_alpha(s))
UNNAMED_USERS = Need(
    "on the work, as --tasks names its users and any others stay idle",
    lambda s, files: (
        not (files and files.tasks and files.tasks.names) or s.users <= _users_in(files)
    ),
)
SECONDS = Need(
    "without times in a file, movement, handovers or --uplink-limit",
    lambda s, _: s.tasks or s.channel or _roams(s) or s.limits_uplink,
)

PHYSICAL_SAVINGS = Need("unless --savings is physical", lambda s, _: s.savings == "physical")
DRAWN_SAVINGS = Need(
    "where --savings is physical", lambda s, _: s.savings != "physical" or _tracks(s)
)
LINKS = Need("where savings do not come from the link", _uses_links)
NO_MAP = Need("on a map, where places decide", lambda s, _: not (s.sites or s.hex_sites))
NO_RADIO_LOG = Need("with --channel", lambda s, _: s.channel is None)
PATH_LOSS = Need(
    "where savings do not come from the distance",
    lambda s, files: _compares_gains(s) or (_uses_links(s, files) and s.channel is None),
)
LOGGED_LEVELS = Need(
    "where --channel gives rates",
    lambda s, files: s.band_hz or _logs_hold(files, "snr_db", "gain_db"),
)
LOGGED_GAINS = Need("unless --channel gives gains", lambda _, files: _logs_hold(files, "gain_db"))

LEARNER = Need("without a --learner", lambda s, _: s.learner != "known")
SAMPLING_LEARNER = Need(
    "unless --learner is psbl",
    lambda s, _: s.learner not in (*_PLAIN_LEARNERS, "tracking"),
)

GRID = Need(
    "without --hex-sites",
    lambda s, files: (
        s.hex_sites
        or (s.movement == _WAYPOINT and files and files.sites and len(files.sites.names) == 1)
    ),
)
WAYPOINTS = Need("without --movement waypoint", lambda s, _: s.movement == _WAYPOINT)
HANDOVERS = Need("where no user changes sites", lambda s, _: _roams(s) or s.handover == "nearest")
ROAMING = Need("where no user changes sites", lambda s, _: _roams(s))
HYSTERESIS = Need("without --handover hysteresis", lambda s, _: s.handover == "hysteresis")
