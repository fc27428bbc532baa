"""The stations of a deployed agent's sites file."""

import dataclasses
import re

import numpy as np

from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.errors import InputError
from whittle_common.model.city import Roaming
from whittle_common.model.geography import Places
from whittle_common.model.records import SiteRows
from whittle_common.model.world import World
from whittle_common.program.connection import Address

MOST_STATIONS = 200
_ADDRESS = re.compile(r"\S+:\d+")


@dataclasses.dataclass(frozen=True)
class Stations:
    addresses: list[str]
    site_prices: SitePrices


def with_stations(world: World) -> tuple[World, Stations | None]:
    """Given their addresses, even users that stand still may have to change stations."""
    sites, scenario = world.map, world.scenario
    # The column may as well hold the addresses of streets.
    if sites is None or not any(map(_ADDRESS.fullmatch, sites.addresses or ())):
        if world.roaming is not None:
            raise InputError(
                "an agent that changes sites needs --sites with the column address, as HOST:PORT"
            )
        return world, None
    if world.roaming is None:
        origins = Places.among(world.devices.columns)
        assert origins is not None
        roaming = Roaming.among(scenario, sites, origins, world.homes(), None)
        world = dataclasses.replace(world, roaming=roaming)
    unsaid = 1 if scenario.servers is None else max(scenario.servers, 1)
    site_prices = SitePrices(np.nan_to_num(sites.servers, nan=unsaid).tolist(), scenario.penalty)
    return world, Stations(_addresses(sites, scenario.sites), site_prices)


def _addresses(sites: SiteRows, path: str | None) -> list[str]:
    if len(sites.names) > MOST_STATIONS:
        raise InputError(
            f"{path} has {len(sites.names):,} stations, and an agent listens to each, at most "
            f"{MOST_STATIONS}; give it those of its own area"
        )
    owners: dict[str, str] = {}
    for name, text in zip(sites.names, sites.addresses or (), strict=True):
        address = str(Address.parse(text, f"{path}: the address of {name!r}"))
        if owners.setdefault(address, name) != name:
            raise InputError(f"{path}: {owners[address]!r} and {name!r} are both at {address}")
    return list(owners)
