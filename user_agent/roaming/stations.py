"""The stations of a deployed agent's sites file."""

import re

from whittle_common.base.errors import InputError
from whittle_common.model.records import SiteRows
from whittle_common.program.connection import Address

MOST_STATIONS = 200
_ADDRESS = re.compile(r"\S+:\d+")


def station_addresses(sites: SiteRows | None, path: str | None) -> list[str] | None:
    """None if the file has no column `address`, or has the addresses of streets in it."""
    if sites is None or not any(map(_ADDRESS.fullmatch, sites.addresses or ())):
        return None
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
