"""The settings that make radio and energy scarce, add a cloud, and order a user's queue."""

from dataclasses import dataclass
from typing import Annotated, Literal

from msgspec import Meta

from whittle_common.base.settings import Settings, setting
from whittle_common.model import needs

Energy = Annotated[float, Meta(ge=0, le=10**12)]

BAND_SETTINGS = ("band_hz", "band_rule")
"""The station's own. Its agents are told of them."""


@dataclass(frozen=True, kw_only=True)
class ScarcitySettings(Settings):
    TOPIC = "Scarce radio, batteries, a cloud and queues"

    uplink_limit: bool | None = setting(
        None, "A grant finishes only what can be sent in a slot. Default: on under --channel."
    )
    band_hz: Annotated[float, Meta(ge=1, le=10**12)] | None = setting(
        None, "Hertz that a site's granted users share. Default: each has --bandwidth-hz.", "W"
    )
    band_rule: Literal["equal", "priced"] = setting(
        "priced", "Give each W / M, or let each choose its width against a rent.", needs="band_hz"
    )
    battery_j: tuple[Energy, Energy] | None = setting(
        None,
        "A device's capacity, and its charge at the start. Default: no limit.",
        "LOW,HIGH",
        needs=needs.not_in_devices("battery_j"),
    )
    harvest_mj: Energy = setting(0.0, "Mean energy that a battery gathers in a slot.")
    cloud_price_mj: Energy | None = setting(
        None, "What it costs to send a batch to a cloud without a grant. Default: no cloud."
    )
    cloud_delay_slots: Annotated[int, Meta(ge=0, le=10**9)] = setting(
        2,
        "The cloud serves only tasks with more slots left than this.",
        "SLOTS",
        needs="cloud_price_mj",
    )
    queue: Literal["arrival", "deadline"] = setting(
        "arrival",
        "The order of one user's tasks. Under deadline, an urgent one interrupts.",
        needs="tasks",
    )
    drop_lost: bool = setting(False, "Give up a task as soon as no grants could finish it.")
