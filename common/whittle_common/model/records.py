"""What the file readers return: checked arrays in the model's units."""

from dataclasses import dataclass

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.geography import Places


@dataclass(frozen=True)
class TaskRows:
    """Tasks in order of arrival. Ties fall by content, so the file's order does not matter."""

    names: list[str] | None
    """The distinct users, sorted; None without a user column."""
    user: Ints | None
    """Each task's position in `names`."""
    arrival: Ints
    deadline: Ints
    """The last slot allowed."""
    subtasks: Ints
    saving_mj: Floats
    """NaN where the channel decides."""
    weight: Floats | None = None
    """None without the column; NaN where the task's device decides."""


@dataclass(frozen=True)
class DeviceRows:
    """Devices in the file's order."""

    count: int
    names: list[str] | None
    columns: dict[str, Floats]
    """The numeric columns that the file has, NaN in blank cells."""


@dataclass(frozen=True)
class SiteRows:
    """Base stations in the file's order."""

    names: list[str]
    places: Places
    servers: Floats
    """NaN where the scenario decides."""
    server_ghz: Floats | None = None
    """None without the column; NaN where the scenario decides."""
    addresses: list[str] | None = None
    """Where each station listens, for a deployed agent."""

    @property
    def latitude(self) -> Floats:
        return self.places.north

    @property
    def longitude(self) -> Floats:
        return self.places.east


@dataclass(frozen=True)
class RadioLog:
    """One measured link with a value per slot. It loops."""

    user: str | None
    """The user that it belongs to, from its first slot; None if any user may be dealt it."""
    quantity: str
    """`snr_db`, `gain_db` or `rate_bps`, on the uplink."""
    values: Floats
    """Never NaN. An outage is a rate of 0, or minus infinity in decibels."""
