"""A scenario made concrete: its users, their tasks, links and sites."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.channel import Radio
from whittle_common.model.city import Layout, Roaming, lay_out
from whittle_common.model.devices import Devices
from whittle_common.model.geography import COORDINATES, Places
from whittle_common.model.movement import Fixes
from whittle_common.model.records import DeviceRows, RadioLog, SiteRows, TaskRows
from whittle_common.model.repeats import without_recorded_savings
from whittle_common.model.scenario import DEFAULT_SLOTS, DEFAULT_USERS, Scenario
from whittle_common.model.trace import NEVER, STILL_OPEN, Trace


def default_servers(users: int) -> int:
    """45% of the users, rounded up."""
    return -(-45 * users // 100)


def numbered_names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}-{number}" for number in range(count)]


@dataclass(frozen=True)
class Inputs:
    """The contents of a scenario's files."""

    tasks: TaskRows | None = None
    devices: DeviceRows | None = None
    logs: list[RadioLog] | None = None
    sites: SiteRows | None = None
    movement: Fixes | str | None = None
    """Text if it is generated."""
    skipped: dict[str, int] | None = None
    """Rows by cause. None unless bad rows may be skipped."""

    @property
    def fixes(self) -> Fixes | None:
        return self.movement if isinstance(self.movement, Fixes) else None


@dataclass(frozen=True)
class Site:
    """One base station and the users attached to it at the start."""

    name: str
    servers: int
    rows: Ints


@dataclass(frozen=True)
class World:
    """Everything about some users that no policy can change."""

    devices: Devices
    slots: int
    trace: Trace | None = None
    radio: Radio | None = None
    sites: tuple[Site, ...] = ()
    """Without a map, one site that holds everybody. Empty in a part."""
    map: SiteRows | None = None
    roaming: Roaming | None = None
    """None unless users can move, or change sites."""
    warnings: tuple[str, ...] = ()
    skipped: dict[str, int] | None = None
    """As in Inputs."""

    @property
    def scenario(self) -> Scenario:
        return self.devices.scenario

    def homes(self) -> Ints:
        """The number of the site at which each user starts."""
        homes = np.zeros(len(self.devices), np.int64)
        for number, site in enumerate(self.sites):
            homes[site.rows] = number
        return homes

    def part(self, rows: Ints) -> "World":
        """The world of some users alone. Each lives exactly as it does in the whole."""
        if np.array_equal(rows, np.arange(len(self.devices))):
            return World(self.devices, self.slots, self.trace, self.radio, roaming=self.roaming)
        trace = self.trace
        if trace is not None:
            position = np.full(len(self.devices), -1)
            position[rows] = np.arange(len(rows))
            trace = trace.take(np.flatnonzero(position[trace.user] >= 0))
            trace = dataclasses.replace(trace, user=position[trace.user])
        radio = self.radio and self.radio.part(rows)
        roaming = self.roaming and self.roaming.part(rows)
        return World(self.devices.part(rows), self.slots, trace, radio, roaming=roaming)

    @classmethod
    def build(cls, scenario: Scenario, inputs: Inputs, names: Sequence[str] = ()) -> "World":
        """`names` go to the users that no file names, in place of user-0, user-1, ..."""
        _check_size(scenario.users or 1, scenario.slots or 1)
        everybody = _roster(scenario, inputs, names)
        given = {
            column: np.pad(values, (0, len(everybody) - len(values)), constant_values=np.nan)
            for column, values in (inputs.devices.columns if inputs.devices else {}).items()
        }
        placed = (Places.among(given), given.get("distance_m"))
        layout = lay_out(scenario, inputs.sites, inputs.fixes, everybody, *placed)
        if layout is not None:
            given = {name: given[name] for name in given if name not in COORDINATES}
            given |= layout.origins.columns | {"distance_m": layout.distance_m}
        sites = _attach(scenario, layout, len(everybody))
        devices = Devices.draw(scenario, everybody, given, _speeds(scenario, inputs.sites, sites))
        trace = None if inputs.tasks is None else _assign(inputs.tasks, devices)
        slots = scenario.slots or _natural_slots(scenario, trace, inputs.fixes, len(everybody))
        warnings = [layout.warning] if layout and layout.warning else []
        if layout is not None and layout.stay is not None:
            devices = dataclasses.replace(devices, stay=layout.stay)
            trace = trace and _while_present(trace, devices, warnings)
        _check_size(len(everybody), slots)
        if inputs.logs is not None and scenario.savings != "physical":
            raise InputError(f"--channel needs --savings physical, not {scenario.savings}")
        radio = None if inputs.logs is None else Radio.deal(inputs.logs, devices)
        masts, roaming = (layout.sites, layout.roaming) if layout else (None, None)
        if trace and roaming is not None and radio is None:
            trace = without_recorded_savings(trace, devices, roaming.sites, roaming.paths)
        return cls(
            devices, slots, trace, radio, sites, masts, roaming, tuple(warnings), inputs.skipped
        )


def _natural_slots(scenario: Scenario, trace: Trace | None, fixes: Fixes | None, users: int) -> int:
    if trace:
        return int(trace.deadline.max()) + 1
    if fixes is None:
        return DEFAULT_SLOTS
    slots = int(fixes.times.max()) + 1
    if slots > limits.SLOTS or users * slots > limits.USER_SLOTS:
        raise InputError(
            f"{scenario.movement} spans {slots * (scenario.slot_seconds or 1) / 86400:,.1f} days, "
            f"or {slots:,} slots, which is too long for one run; give --slots or --slot-seconds"
        )
    return slots


def _while_present(trace: Trace, devices: Devices, warnings: list[str]) -> Trace:
    kept = devices.present(trace.arrival, trace.user).nonzero()[0]
    if not len(kept):
        raise InputError("every task arrives while its user is absent; do the files' times agree?")
    if len(kept) < len(trace):
        warnings.append(
            f"left out {len(trace) - len(kept):,} of {len(trace):,} tasks, which arrive before "
            "their users' first fix or after their last"
        )
    return trace.take(kept)


def _check_size(users: int, slots: int) -> None:
    if users * slots > limits.USER_SLOTS:
        raise InputError(
            f"{users:,} users over {slots:,} slots is past the limit of "
            f"{limits.USER_SLOTS:,} user-slots; use fewer --users or --slots"
        )


def _roster(scenario: Scenario, inputs: Inputs, spare_names: Sequence[str]) -> list[str]:
    """The users' names: the devices file's rows first, then others that the files name."""
    devices, in_trace = inputs.devices, inputs.tasks and inputs.tasks.names
    moving = inputs.fixes.names if inputs.fixes else ()
    named = list(dict.fromkeys([*((devices and devices.names) or ()), *moving, *(in_trace or ())]))
    if not named and not spare_names:
        named = sorted({log.user for log in inputs.logs or () if log.user is not None})
    in_files = max(len(named), devices.count if devices else 0)
    count = scenario.users or max(in_files, len(spare_names)) or DEFAULT_USERS
    if count < in_files:
        raise InputError(f"users is {count}, but the files hold {in_files}; raise or drop --users")
    if not named:
        return [*spare_names[:count], *numbered_names("user", count)[len(spare_names) :]]
    taken = set(named)
    spare = (name for name in (*spare_names, *numbered_names("user", count)) if name not in taken)
    return [*named, *dict.fromkeys(spare)][:count]


def _assign(tasks: TaskRows, devices: Devices) -> Trace:
    names = devices.names
    if tasks.names is None or tasks.user is None:
        user = np.arange(len(tasks.arrival)) % len(names)
    else:
        row_of = {name: row for row, name in enumerate(names)}
        user = np.array([row_of[name] for name in tasks.names], np.int64)[tasks.user]
    outcome = np.full(len(user), STILL_OPEN), np.full(len(user), NEVER)
    weight = devices.columns["weight"][user] if "weight" in devices.columns else None
    if tasks.weight is not None:
        weight = np.where(np.isnan(tasks.weight), 1.0 if weight is None else weight, tasks.weight)
    given = (tasks.arrival, tasks.deadline, tasks.subtasks, tasks.saving_mj)
    return Trace(user, *given, *outcome, weight)


def _speeds(scenario: Scenario, masts: SiteRows | None, sites: Sequence[Site]) -> Floats | None:
    """The speed of each user's site, if sites have their own."""
    if masts is None or masts.server_ghz is None:
        return None
    speeds = np.empty(sum(len(site.rows) for site in sites))
    for site, own_ghz in zip(sites, masts.server_ghz, strict=True):
        speeds[site.rows] = scenario.server_ghz if np.isnan(own_ghz) else own_ghz
    return speeds


def _attach(scenario: Scenario, layout: Layout | None, users: int) -> tuple[Site, ...]:
    """Split the users among the sites."""

    def site(name: str, servers: float, rows: Ints) -> Site:
        if np.isnan(servers):
            # Where users move, it is chance who starts at a site.
            share = -(-users // len(layout.sites.names)) if layout and layout.moving else len(rows)
            servers = default_servers(share) if scenario.servers is None else scenario.servers
        return Site(name, int(servers), rows)

    if layout is None:
        return (site("cell", np.nan, np.arange(users)),)
    masts, order = layout.sites, np.argsort(layout.nearest, kind="stable")
    edges = np.searchsorted(layout.nearest[order], np.arange(1, len(masts.names)))
    return tuple(map(site, masts.names, masts.servers, np.split(order, edges)))
