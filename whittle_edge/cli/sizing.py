"""The commands `plan` and `link`, and what `loadtest` does with a workload."""

import logging
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from whittle_common.base.errors import InputError
from whittle_common.program.cli import json_option, option, settings_options, take
from whittle_common.program.help import Command
from whittle_common.program.logs import set_up_logging
from whittle_common.program.tls import TlsFiles
from whittle_edge.cli import sizing_tables
from whittle_edge.cli.display import print_json, progress_bar
from whittle_edge.sizing.workload import LinkSettings, Workload, read_workload

if TYPE_CHECKING:
    from whittle_edge.sizing.sweeping import Point

log = logging.getLogger("whittle_edge.sizing")

_OVERRIDES = ("handlers", "models", "seconds", "seed", "servers", "policy")
_DEADLINES_IN_A_RUN = 4
_PICTURES = (".png", ".pdf", ".svg")


def workload_options(command: Any) -> Any:
    """The flags that `take_workload` collects, apart from those that a scenario has too."""
    topic = "Real work"
    for decorate in (
        option(
            "--set",
            "changes",
            multiple=True,
            metavar="KEY=VALUE",
            help="Change a key of the workload, as devices=40 or robot.count=2; repeatable.",
            topic=topic,
        ),
        option("--seconds", metavar="S", help="How long offers are counted.", topic=topic),
        option("--models", metavar="DIR", help="Where the ONNX models are.", topic=topic),
        option("--handlers", metavar="MODULE", help="Where the real handlers are.", topic=topic),
        option(
            "--workload",
            metavar="FILE.toml",
            help="A site: its servers, its link and the work that its devices offer.",
            topic=topic,
        ),
    ):
        command = decorate(command)
    return command


def take_workload(options: dict[str, Any]) -> Workload:
    from whittle_edge.sizing.sweeping import varied

    changes = {key: options[key] for key in _OVERRIDES if options[key] is not None}
    for change in options["changes"]:
        key, equals, value = change.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as devices=40, not {change!r}")
        changes[key] = value
    workload = varied(read_workload(options["workload"]), changes)
    longest_s = max(kind.deadline_ms for kind in workload.devices) / 1000
    if _DEADLINES_IN_A_RUN * longest_s > workload.seconds:
        log.warning(
            "a run of %g s can hide an overload when a deadline is %g s; raise --seconds",
            workload.seconds,
            longest_s,
        )
    return workload


def load_workload(options: dict[str, Any], as_json: bool) -> None:
    from whittle_edge.sizing.load import agents_for, load

    workload, tls = take_workload(options), take(TlsFiles(), options)
    connect = agents_for(options["server"], options["name"], tls)
    terms = {key: options[key] for key in ("server", "processes", "metrics", "timeout")}
    # The first process of a container ignores a signal for which it has no handler.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with progress_bar("Seconds") as progress:
        run = load(workload, connect=connect, progress=progress, **terms)
    (print_json if as_json else sizing_tables.print_run)(run.figures())


@click.command(cls=Command, example="whittle-edge plan --workload site.toml --target 0.99")
@workload_options
@option("--servers", metavar="M", help="In place of the workload's.")
@option("--policy", metavar="NAME", help="In place of the workload's.")
@option("--seed", metavar="N", help="In place of the workload's.")
@click.option(
    "--sweep",
    multiple=True,
    metavar="KEY=a,b,c",
    help="Run with each value of a key, as devices=10,20 or uplink_mbps=8,16; repeatable.",
)
@click.option(
    "--target",
    type=float,
    metavar="SHARE",
    help="Find the most devices with which every kind has this share on time, such as 0.99.",
)
@click.option(
    "--plot",
    metavar="FILE",
    help="Where a sweep or a search is drawn. Default: WORKLOAD-plan.png, or with --json nowhere.",
)
@json_option
def plan(
    sweep: tuple[str, ...], target: float | None, plot: str | None, as_json: bool, **options: Any
) -> None:
    """Find how many devices a site carries, on virtual time.

    The workload runs through the real device and station cores. Real handlers are first timed on
    this machine.
    """
    from whittle_edge.experiments.sweeps import parse_sweeps
    from whittle_edge.sizing.planning import play
    from whittle_edge.sizing.profiling import emulated
    from whittle_edge.sizing.sweeping import most_devices, sweep_points, varied

    if options["workload"] is None:
        raise InputError("give --workload FILE.toml")
    points = sweep_points(parse_sweeps(sweep))
    _check_plan(points[0], target, plot)
    workload, timed = emulated(take_workload(options))
    profiles = [profile._asdict() for profile in timed]
    sites = [varied(workload, point) for point in points]
    found: list[dict[str, Any]] = []
    with progress_bar("Runs") as progress:
        for site in sites:
            if progress is not None:
                progress(len(found), len(sites))
            found.append(play(site).figures() if target is None else most_devices(site, target))

    rows = list(zip(points, found, strict=True))
    if target is not None and not sweep:
        rows = [({"devices": run["devices"]}, run) for run in found[0]["runs"]]
    if as_json:
        swept = {"runs": [{"settings": point} | figures for point, figures in rows]}
        print_json((swept if sweep else found[0]) | {"profiles": profiles})
    else:
        sizing_tables.print_profiles(profiles)
        _print_plan(rows, found[0], bool(sweep), target)
    if rows[0][0] and (plot or not as_json):
        _draw(rows, plot or f"{Path(options['workload']).stem}-plan.png", target)


def _check_plan(point: "Point", target: float | None, plot: str | None) -> None:
    if target is not None and not 0 < target <= 1:
        raise InputError(f"--target is a share above 0 and at most 1, such as 0.99, not {target:g}")
    if target is not None and "devices" in point:
        raise InputError("--target searches over devices; sweep something else")
    if plot is None:
        return
    if target is None and not point:
        raise InputError("--plot draws a --sweep or a --target")
    if Path(plot).suffix.lower() not in _PICTURES or not Path(plot).parent.is_dir():
        raise InputError(f"--plot needs a {', '.join(_PICTURES)} file in a folder that exists")


def _print_plan(
    rows: list[tuple["Point", Any]], first: Any, is_swept: bool, target: float | None
) -> None:
    if target is not None and is_swept:
        sizing_tables.print_searches(rows)
    elif target is not None:
        sizing_tables.print_runs(rows)
        click.echo()
        sizing_tables.print_searches([({}, first)])
    elif is_swept:
        sizing_tables.print_runs(rows)
    else:
        sizing_tables.print_run(first)


def _draw(rows: list[tuple["Point", Any]], path: str, target: float | None) -> None:
    from whittle_edge.sizing.plotting import plot

    counts_devices = "max_devices" in rows[0][1]
    ours, most = ("max_devices", "bound_devices") if counts_devices else ("on_time_ratio", "bound")
    plot([(point, row[ours], row[most]) for point, row in rows], path, counts_devices, target)
    click.echo(f"Drawn in {path}", err=True)


@click.command(
    cls=Command,
    example="whittle-edge link --listen :50052 --to :50051 --round-trip-ms 30 --uplink-mbps 16",
)
@option(
    "--listen",
    multiple=True,
    required=True,
    metavar="HOST:PORT",
    help="Where agents connect. Repeat it, and --to, for several stations on one link.",
)
@option("--to", multiple=True, required=True, metavar="HOST:PORT", help="The station.")
@settings_options(LinkSettings)
@option("--seed", type=int, default=0, metavar="N", help="Of the jitter.  [default: 0]")
@option(
    "--seconds",
    type=click.FloatRange(0, 1e9, min_open=True),
    metavar="S",
    help="Stop after so long. Default: run until stopped.",
)
def link(
    listen: tuple[str, ...], to: tuple[str, ...], seed: int, seconds: float | None, **options: Any
) -> None:
    """Emulate a radio link that all connections share, between agents and a station.

    It is a TCP proxy, so it can delay bytes and hold them up, but never lose or reorder them.
    """
    import asyncio

    from whittle_common.program.connection import Address
    from whittle_common.program.process import allow_connections, on_termination, run_loop
    from whittle_edge.sizing.proxy import Proxy
    from whittle_edge.sizing.radio_log import build_link

    if len(listen) != len(to):
        raise InputError("give one --to for each --listen")
    if {Address.parse(a, "--listen") for a in listen} & {Address.parse(a, "--to") for a in to}:
        raise InputError("--to is this link's own --listen; give the station's address")
    shared = build_link(take(LinkSettings(), options), seed)
    set_up_logging("info")
    allow_connections(0)

    async def carry() -> int:
        stopped = asyncio.Event()
        on_termination(stopped.set)
        if seconds is not None:
            asyncio.get_running_loop().call_later(seconds, stopped.set)
        async with Proxy(shared) as proxy:
            for here, there in zip(listen, to, strict=True):
                log.info("listening on %s: a link to %s", await proxy.route(here, there), there)
            await stopped.wait()
        return proxy.connections

    connections = run_loop(carry())
    up_mb, down_mb = shared.up.sent_bytes / 1e6, shared.down.sent_bytes / 1e6
    click.echo(f"{connections:,} connections, {up_mb:,.1f} MB up, {down_mb:,.1f} MB down")


COMMANDS = (plan, link)
