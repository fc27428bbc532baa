"""Varies a workload, and searches for the most devices that meet a target."""

import dataclasses
import itertools
import logging
from collections.abc import Callable, Mapping
from typing import Any

from whittle_common.base.errors import InputError, suggestion
from whittle_common.base.settings import Settings
from whittle_edge.sizing.bound import bound
from whittle_edge.sizing.planning import play
from whittle_edge.sizing.radio_log import build_link
from whittle_edge.sizing.schedule import schedule
from whittle_edge.sizing.workload import MOST_DEVICES, MOST_ITEMS, Kind, LinkSettings, Workload

log = logging.getLogger("whittle_edge.plan")

_MOST_POINTS = 1000
Point = dict[str, Any]


def _keys(kind: type[Settings], *left_out: str) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name not in left_out]


_SITE_KEYS = _keys(Workload, "version", "link", "slow_spell", "devices")
_LINK_KEYS = _keys(LinkSettings)
_KIND_KEYS = _keys(Kind, "name", "then")


def varied(workload: Workload, changes: Mapping[str, Any]) -> Workload:
    """A key is `devices` for their number in all, or one of the file's.

    A key of [[devices]] changes every kind, or as KIND.KEY one of them.
    """
    site: Point = {}
    link: Point = {}
    kinds: dict[str | None, Point] = {kind.name: {} for kind in workload.devices}
    devices = None
    for name, value in changes.items():
        table, _, key = name.strip().rpartition(".")
        key = key.replace("-", "_")
        if table and table not in (*kinds, "link"):
            raise InputError(f"unknown kind {table!r}; {suggestion(table, map(str, kinds))}")
        if key == "devices":
            devices = _count(value)
        elif key in _SITE_KEYS and not table:
            site[key] = value
        elif key in _LINK_KEYS and table in ("", "link"):
            link[key] = value
        elif key in _KIND_KEYS and table in ("", *kinds):
            for kind in [table] if table else kinds:
                kinds[kind][key] = value
        else:
            known = ["devices", *_SITE_KEYS, *_LINK_KEYS, *_KIND_KEYS]
            raise InputError(f"unknown setting {name!r}; {suggestion(key, known)}")
    # The one takes the other's place.
    if "uplink_mbps" in link:
        link = {"channel": None, "map": (), "unit": ()} | link
    if "channel" in link:
        link = {"uplink_mbps": None} | link
    changed = [kind.replace(**kinds[kind.name]) for kind in workload.devices]
    if devices is not None:
        counts = _apportion([kind.count for kind in changed], devices)
        changed = [kind.replace(count=n) for kind, n in zip(changed, counts, strict=True)]
    return workload.replace(**site, link=workload.link.replace(**link), devices=changed)


def sweep_points(sweep: Mapping[str, str]) -> list[Point]:
    """Every combination of values, given as --sweep takes them. The first changes fastest."""
    axes = {name.strip(): _values(name, text) for name, text in reversed(list(sweep.items()))}
    points = list(itertools.islice(itertools.product(*axes.values()), _MOST_POINTS + 1))
    if len(points) > _MOST_POINTS:
        raise InputError(f"--sweep makes more than {_MOST_POINTS:,} runs")
    return [dict(reversed(list(zip(axes, point, strict=True)))) for point in points]


def most_devices(workload: Workload, target: float) -> dict[str, Any]:
    """The most devices, in the file's proportions, with which every kind meets the target."""
    runs: dict[int, dict[str, Any]] = {}

    def is_met(devices: int) -> bool:
        figures = runs[devices] = play(varied(workload, {"devices": devices})).figures()
        shares = [kind["on_time_ratio"] for kind in figures["kinds"] if kind["offers"]]
        return all(share >= target for share in shares)

    def is_possible(devices: int) -> bool:
        site = varied(workload, {"devices": devices})
        offers = [offer for offer in schedule(site) if offer.at_s >= site.warm_up_s]
        return not offers or (bound(site, offers, build_link(site.link)) or 0) >= target

    first = sum(kind.count for kind in workload.devices)
    limit = min(MOST_DEVICES, max(int(0.9 * first * MOST_ITEMS / workload.most_items), first))
    possible = _search(is_possible, first, limit)
    most = _search(is_met, max(min(first, possible), 1), limit)
    counts = [kind["offers"] for kind in runs[most]["kinds"] if kind["devices"]] if most else []
    if any(count * max(1 - target, 0.001) < 1 for count in counts):
        text = "a kind makes only %d offers, too few to show %g%% on time; raise --seconds"
        log.warning(text, min(counts), 100 * target)
    return {
        "target": target,
        "max_devices": most,
        "bound_devices": possible,
        "is_at_limit": most == limit,
        "runs": [runs[devices] for devices in sorted(runs)],
    }


def _search(holds: Callable[[int], bool], first: int, limit: int) -> int:
    """The largest number for which it holds, taking it to hold for all that are smaller."""
    good, bad, trying = 0, limit + 1, first
    while bad - good > 1:
        good, bad = (trying, bad) if holds(trying) else (good, trying)
        trying = min(2 * good, limit) if bad > limit else (good + bad) // 2
    return good


def _values(name: str, text: str) -> list[Any]:
    values: list[Any] = []
    # Semicolons part values that have commas of their own.
    for part in map(str.strip, text.split(";" if ";" in text else ",")):
        try:
            values.append(int(part) if part.isdecimal() else float(part))
        except ValueError:
            values += [part] if part else []
    if not values:
        raise InputError(f"give at least one value for {name}")
    return list(dict.fromkeys(values))


def _count(value: Any) -> int:
    if not (str(value).strip().isdecimal() and 1 <= int(value) <= MOST_DEVICES):
        raise InputError(f"devices must be a whole number from 1 to {MOST_DEVICES:,}, not {value}")
    return int(value)


def _apportion(counts: list[int], total: int) -> list[int]:
    """By Adams's method: every kind has a device before any has two, and none loses one later."""
    shares = [0] * len(counts)
    present = [place for place, count in enumerate(counts) if count]
    for _ in range(total if present else 0):
        shares[min(present, key=lambda k: (shares[k] / counts[k], -counts[k]))] += 1
    return shares
