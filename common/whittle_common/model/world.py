"""A scenario made concrete: its users, their tasks, links and sites."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.channel import Radio
from whittle_common.model.devices import Devices
from whittle_common.model.geography import nearest_sites
from whittle_common.model.records import DeviceRows, RadioLog, SiteRows, TaskRows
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


@dataclass(frozen=True)
class Site:
    """One base station and the users attached to it."""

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

    @property
    def scenario(self) -> Scenario:
        return self.devices.scenario

    def part(self, rows: Ints) -> "World":
        """The world of some users alone. Each lives exactly as it does in the whole."""
        if np.array_equal(rows, np.arange(len(self.devices))):
            return World(self.devices, self.slots, self.trace, self.radio)
        trace = self.trace
        if trace is not None:
            position = np.full(len(self.devices), -1)
            position[rows] = np.arange(len(rows))
            trace = trace.take(np.flatnonzero(position[trace.user] >= 0))
            trace = dataclasses.replace(trace, user=position[trace.user])
        radio = self.radio and self.radio.part(rows)
        return World(self.devices.part(rows), self.slots, trace, radio)

    @classmethod
    def build(cls, scenario: Scenario, inputs: Inputs, names: Sequence[str] = ()) -> "World":
        """`names` go to the users that no file names, in place of user-0, user-1, ..."""
        _check_size(scenario.users or 1, scenario.slots or 1)
        everybody = _roster(scenario, inputs, names)
        given = {
            column: np.pad(values, (0, len(everybody) - len(values)), constant_values=np.nan)
            for column, values in (inputs.devices.columns if inputs.devices else {}).items()
        }
        sites = _attach(scenario, inputs.sites, everybody, given)
        devices = Devices.draw(scenario, everybody, given)
        trace = None if inputs.tasks is None else _assign(inputs.tasks, everybody)
        slots = scenario.slots or (int(trace.deadline.max()) + 1 if trace else DEFAULT_SLOTS)
        _check_size(len(everybody), slots)
        if inputs.logs is not None and scenario.savings != "physical":
            raise InputError(f"--channel needs --savings physical, not {scenario.savings}")
        radio = None if inputs.logs is None else Radio.deal(inputs.logs, devices)
        return cls(devices, slots, trace, radio, sites, inputs.sites)


def _check_size(users: int, slots: int) -> None:
    if users * slots > limits.USER_SLOTS:
        raise InputError(
            f"{users:,} users over {slots:,} slots is past the limit of "
            f"{limits.USER_SLOTS:,} user-slots; use fewer --users or --slots"
        )


def _roster(scenario: Scenario, inputs: Inputs, spare_names: Sequence[str]) -> list[str]:
    """The users' names: the devices file's rows first, then others that the files name."""
    devices, in_trace = inputs.devices, inputs.tasks and inputs.tasks.names
    named = list(dict.fromkeys([*((devices and devices.names) or ()), *(in_trace or ())]))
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


def _assign(tasks: TaskRows, names: list[str]) -> Trace:
    if tasks.names is None or tasks.user is None:
        user = np.arange(len(tasks.arrival)) % len(names)
    else:
        row_of = {name: row for row, name in enumerate(names)}
        user = np.array([row_of[name] for name in tasks.names], np.int64)[tasks.user]
    outcome = np.full(len(user), STILL_OPEN), np.full(len(user), NEVER)
    return Trace(user, tasks.arrival, tasks.deadline, tasks.subtasks, tasks.saving_mj, *outcome)


def _attach(
    scenario: Scenario, masts: SiteRows | None, names: list[str], given: dict[str, Floats]
) -> tuple[Site, ...]:
    """Split the users among the sites, and put their true distances in `given`."""

    def site(name: str, servers: float, rows: Ints) -> Site:
        if np.isnan(servers):
            servers = default_servers(len(rows)) if scenario.servers is None else scenario.servers
        return Site(name, int(servers), rows)

    if masts is None:
        return (site("cell", np.nan, np.arange(len(names))),)
    if not {"latitude", "longitude"} <= given.keys():
        raise InputError("--sites needs --devices with the columns latitude and longitude")
    lost = np.flatnonzero(np.isnan(given["latitude"] + given["longitude"]))
    if len(lost):
        raise InputError(
            f"{scenario.devices}: user {names[lost[0]]!r} has no latitude or longitude, "
            "which --sites needs"
        )
    nearest, given["distance_m"] = nearest_sites(given["latitude"], given["longitude"], masts)
    order = np.argsort(nearest, kind="stable")
    groups = np.split(order, np.searchsorted(nearest[order], np.arange(1, len(masts.names))))
    return tuple(map(site, masts.names, masts.servers, groups))
