"""The settings that name a scenario's files, and say how to read them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from msgspec import Meta

from whittle_common.base.errors import InputError
from whittle_common.base.settings import Positive, Settings, setting
from whittle_common.model import needs
from whittle_common.model.held_table import HeldTable, is_table

FILE_SETTINGS = ("tasks", "devices", "channel", "sites", "movement")
WAYPOINT = "waypoint"
"""In place of a file of movement."""


@dataclass(frozen=True, kw_only=True)
class FileSettings(Settings):
    TOPIC = "Input files"

    tasks: str | None = setting(None, "A table with a row per task, or a folder of parts.", "FILE")
    devices: str | None = setting(None, "A table with a row per user.", "FILE")
    channel: str | None = setting(None, "A radio log, or a folder of them.", "PATH")
    sites: str | None = setting(None, "A table with a row per base station.", "FILE")
    movement: str | None = setting(
        None, "waypoint, or a table, GPX, SUMO, ns-2 or BonnMotion file, or a folder.", "PATH"
    )
    map: tuple[tuple[str, str], ...] = setting(
        (),
        "The files' own column names, as subtasks=Size,time=date+clock,arrival=end-duration.",
        "OURS=THEIRS,...",
        needs=needs.TABLE,
    )
    unit: tuple[tuple[str, str], ...] = setting(
        (),
        "The columns' units, as arrival=ms,rate_bps=Mbit/s. Default: by heading.",
        "OURS=UNIT,...",
    )
    no_header: bool = setting(
        False, "The table has no header; --map numbers its columns from 1.", needs=needs.TABLE
    )
    skip_bad_rows: bool = setting(
        False, "Go on without rows that cannot be used, and count them.", needs=needs.TABLE
    )
    duration: Positive | None = setting(
        None, "One duration for every row of --tasks.", needs="tasks"
    )
    subtask_size: Positive = setting(
        1.0, "How much of the subtasks column makes one subtask.", needs="tasks"
    )
    slot_seconds: Annotated[float, Meta(ge=1e-6, le=10**9)] | None = setting(
        None,
        "Length of a slot; times in --tasks are then seconds or date-times.",
        "S",
        needs=needs.SECONDS,
    )
    date_order: Literal["dmy", "mdy"] | None = setting(
        None, "Whether 01/02/2024 has its day or its month first.", needs=needs.TABLE
    )
    decimal: Literal["point", "comma"] | None = setting(
        None, "The decimal mark of the tables.", needs=needs.TABLE
    )
    encoding: str | None = setting(
        None, "The tables' code page, such as cp1251.", "NAME", needs=needs.TABLE
    )

    def in_slots(self, milliseconds: float) -> float:
        return round(milliseconds / 1000 / (self.slot_seconds or 1), 9)

    @classmethod
    def checked(cls, name: str, value: Any) -> Any:
        """In place of a file's name there may be a data frame, or a dict of columns."""
        if name in FILE_SETTINGS and is_table(value):
            return HeldTable.of(name, value)
        if name in FILE_SETTINGS and isinstance(value, HeldTable):
            return value
        if name == "map" and isinstance(value, Mapping):
            value = {ours: str(one) if type(one) is int else one for ours, one in value.items()}
        if name == "unit" and isinstance(value, str) and value.strip() and "=" not in value:
            raise InputError(f"unit needs its column, as in arrival={value} or rate_bps=Mbit/s")
        return super().checked(name, value)
