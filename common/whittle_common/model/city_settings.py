"""The settings of a map on which users move, and change sites."""

from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from whittle_common.base.settings import Settings, setting
from whittle_common.model import needs

Speed = Annotated[float, Meta(ge=0, le=10_000)]
Milliseconds = Annotated[float, Meta(ge=0, le=10**9)]


@dataclass(frozen=True, kw_only=True)
class CitySettings(Settings):
    TOPIC = "Movement and handover"

    hex_sites: Annotated[int, Meta(ge=1, le=20_000)] | None = setting(
        None, "Sites on a hexagonal grid around the users, in place of --sites.", "N"
    )
    site_spacing_m: Annotated[float, Meta(ge=1, le=100_000)] = setting(
        500.0, "Distance between the sites of that grid.", needs=needs.GRID
    )
    speed_mps: tuple[Speed, Speed] = setting(
        (1.0, 15.0), "Speed of each leg of --movement waypoint.", "LOW,HIGH", needs=needs.WAYPOINTS
    )
    handover: str = setting(
        "nearest",
        "How a user chooses its site: nearest, hysteresis, priced, or FILE.py:NAME.",
        "NAME",
        needs=needs.HANDOVERS,
    )
    hysteresis_db: Annotated[float, Meta(ge=0, le=300)] = setting(
        3.0,
        "By how much a neighbour must be better, under --handover hysteresis.",
        needs=[needs.HYSTERESIS, needs.ROAMING],
    )
    trigger_ms: Milliseconds = setting(
        256.0, "For how long it must be.", needs=[needs.HYSTERESIS, needs.ROAMING]
    )
    handover_ms: Milliseconds = setting(
        50.0, "Time without service after a handover, rounded to whole slots.", needs=needs.ROAMING
    )
