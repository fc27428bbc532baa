"""The figures of a workload, as a person reads them."""

from collections.abc import Sequence
from typing import Any

import click

from whittle_edge.cli.display import print_table

_Figures = dict[str, Any]


def print_run(figures: _Figures) -> None:
    kinds = figures["kinds"] + [figures | {"name": "all"}] * (len(figures["kinds"]) > 1)
    header = ("Kind", "Devices", "Offers", "On time", "Worst device", "p50 ms", "p95 ms", "p99 ms")
    rows = [
        (
            kind["name"],
            f"{kind['devices']:,}",
            f"{kind['offers']:,}",
            *_shares(kind),
            *(_number(kind[f"latency_p{percent}_ms"]) for percent in (50, 95, 99)),
        )
        for kind in kinds
    ]
    print_table(rows, header)
    lines = []
    if figures["bound"] is not None:
        lines.append(("Bound", f"no scheduler has more than {_share(figures['bound'])} on time"))
    if misses := figures["misses"]:
        lines.append(("Misses", ", ".join(f"{n:,} {cause}" for cause, n in misses.items())))
    if edge := figures["edge"]:
        text = " and ".join(map(_share, edge["utilisation_by_station"])) + " busy"
        batch = f", {edge['mean_batch']:.1f} items a call" if edge["mean_batch"] else ""
        lines.append(("Edge", text + batch))
    for way in ("uplink", "downlink") if figures["link"] else ():
        used = figures["link"][f"{way}_utilisation"]
        text = "" if used is None else f", {_share(used)} of its capacity"
        lines.append((way.title(), f"{figures['link'][f'{way}_mbps']:,.2f} Mbit/s{text}"))
    if timing := figures.get("generator"):
        verdict = "WAS THE LIMIT" if timing["was_the_limit"] else "kept up"
        lag_ms = max(timing["lag_p99_ms"], timing["link_lag_p99_ms"])
        lines.append(("Generator", f"{verdict}: {lag_ms:,.0f} ms behind at the 99th percentile"))
    if lines:
        click.echo()
        print_table(lines, left_columns=2)


def print_runs(runs: Sequence[tuple[_Figures, _Figures]]) -> None:
    """Each is a point's settings and its figures."""
    names = [kind["name"] for kind in runs[0][1]["kinds"]]
    names *= len(names) > 1
    rows = [
        (
            *map(str, point.values()),
            _share(figures["on_time_ratio"]),
            _share(figures["bound"]),
            *(_share(kind["on_time_ratio"]) for kind in figures["kinds"][: len(names)]),
            _shares(figures)[1],
            _number(figures["latency_p95_ms"]),
            _share(figures["edge"]["utilisation"]),
            _share(figures["link"]["uplink_utilisation"]),
        )
        for point, figures in runs
    ]
    header = (*runs[0][0], "On time", "Bound", *names, "Worst device", "p95 ms", "Edge", "Uplink")
    print_table(rows, header, left_columns=len(runs[0][0]))


def print_searches(searches: Sequence[tuple[_Figures, _Figures]]) -> None:
    """Each is a point's settings and what the search for the most devices found there."""
    first_point, first = searches[0]
    rows = [
        (
            *map(str, point.values()),
            f"{found['max_devices']:,}" + " or more" * found["is_at_limit"],
            f"{found['bound_devices']:,}",
        )
        for point, found in searches
    ]
    header = (*first_point, f"Most devices with {100 * first['target']:g}% on time", "Bound")
    print_table(rows, header, left_columns=len(first_point))


def print_profiles(profiles: Sequence[_Figures]) -> None:
    for profile in profiles:
        times = ", ".join(f"{n}: {ms:,.1f}" for n, ms in profile["measured_ms"].items())
        fixed_ms, each_ms = profile["call_ms"]
        click.echo(
            f"{profile['handler']} on this machine, ms a call by its items: {times}\n"
            f"Planned as call_ms = [{fixed_ms:.2f}, {each_ms:.2f}], "
            f"item_bytes = {profile['item_bytes']}, result_bytes = {profile['result_bytes']}"
            + ("" if profile["device_ms"] is None else f", device_ms = {profile['device_ms']:.2f}")
            + "\n"
        )


def _shares(figures: _Figures) -> tuple[str, str]:
    worst = figures["worst_device"]
    return _share(figures["on_time_ratio"]), _share(worst and worst["on_time_ratio"])


def _share(ratio: float | None) -> str:
    """Rounded down, so that 100% means all."""
    return "-" if ratio is None else f"{int(1000 * ratio + 1e-9) / 10:.1f}%"


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}"
