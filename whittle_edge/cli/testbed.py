"""The commands `loadtest` and `certs`."""

from typing import Any

import click
from click.core import ParameterSource

from whittle_common.base.errors import InputError
from whittle_common.program.cli import (
    json_option,
    option,
    per_stream_option,
    scenario_options,
    settings_options,
    take,
    take_scenario,
)
from whittle_common.program.help import Command
from whittle_common.program.tls import TlsFiles
from whittle_edge.cli.display import print_json, print_table, progress_bar
from whittle_edge.cli.runs import processes_option, timeout_option
from whittle_edge.cli.sizing import load_workload, workload_options

_FOR_MODELLED_USERS = ("users", "learner", "slots", "per_stream", "pace", "config")
_FOR_WORKLOADS = ("handlers", "models", "seconds", "changes")
_LOCAL_HOSTS = ("localhost", "127.0.0.1", "::1", "bs-server")


@click.command(cls=Command, example="whittle-edge loadtest --users 1000 --pace 0.2")
@scenario_options(only=("users", "servers", "policy", "learner", "seed"))
@option("--slots", metavar="T", help="Slots to time.  [default: 100]")
@per_stream_option
@processes_option
@option(
    "--pace",
    type=float,
    metavar="SECONDS",
    help="Put the server that this starts on the wall clock.",
)
@option("--server", metavar="HOST:PORT", help="Load this server instead of starting one.")
@option(
    "--metrics",
    metavar="HOST:PORT",
    help="The metrics of --server, to read its memory or its use from.",
)
@option("--id", "name", metavar="NAME", help="Call the users NAME-0, NAME-1, ...")
@timeout_option
@workload_options
@settings_options(TlsFiles)
@json_option
def loadtest(as_json: bool, **options: Any) -> None:
    """Load a server with real agents. Joining is not timed.

    With --workload the agents offer real work, and it reports how much was on time. Without, they
    are modelled users, and it times the server's slots.
    """
    source = click.get_current_context().get_parameter_source
    has_workload = options["workload"] is not None
    for key in _FOR_MODELLED_USERS if has_workload else _FOR_WORKLOADS:
        if source(key) is ParameterSource.COMMANDLINE:
            flag = "--set" if key == "changes" else "--" + key.replace("_", "-")
            advice = "is for modelled users; see --set" if has_workload else "needs --workload"
            raise InputError(f"{flag} {advice}")
    if not has_workload:
        kept = {key: options[key] for key in options.keys() - {"workload", *_FOR_WORKLOADS}}
        _load_modelled_users(kept, as_json)
        return
    if source("processes") is ParameterSource.DEFAULT:
        options["processes"] = None
    load_workload(options, as_json)


def _load_modelled_users(options: dict[str, Any], as_json: bool) -> None:
    from whittle_edge.live.load import loadtest

    scenario, tls = take_scenario(options), take(TlsFiles(), options)
    with progress_bar("Slots") as progress:
        figures = loadtest(scenario, tls=tls, progress=progress, **options)
    if as_json:
        print_json(figures)
        return
    user_slots = figures["users"] * figures["slots"]
    rate, memory = figures["slots_per_second"], figures["server_rss_mb"]
    rows = [
        ("Load", "{users:,} users, {slots:,} slots"),
        ("Rate", f"{rate:,.1f} slots/s, {rate * figures['users']:,.0f} user-slots/s"),
        (
            "Slot length",
            "{slot_p50_ms:,.1f} ms median, {slot_p99_ms:,.1f} ms at the 99th percentile",
        ),
        ("Late reports", f"{{late_reports:,}} ({figures['late_reports'] / user_slots:.2%})"),
        ("Server memory", "unknown without --metrics" if memory is None else f"{memory:,.0f} MB"),
    ]
    print_table(((label, text.format(**figures)) for label, text in rows), left_columns=2)


@click.command(cls=Command, example="whittle-edge certs --host edge.example --agent camera-1")
@click.option("--out", default="certs", metavar="DIR", help="Write here.  [default: certs]")
@click.option(
    "--host",
    "hosts",
    multiple=True,
    metavar="NAME",
    help="A name or address of the server; repeatable.",
)
@click.option(
    "--agent",
    "agents",
    multiple=True,
    metavar="NAME",
    help="A user's name, or 'PREFIX*'; repeatable.",
)
@click.option(
    "--days",
    type=click.IntRange(-3650, 3650),
    default=365,
    help="Days until they expire.  [default: 365]",
)
@click.option("--force", is_flag=True, help="Replace certificates of the same names.")
def certs(
    out: str, hosts: tuple[str, ...], agents: tuple[str, ...], days: int, force: bool
) -> None:
    """Make a test CA, and certificates for a server and its agents.

    A CA that is already in --out is kept, so agents can be added later. By default the server is
    localhost and bs-server, and one certificate covers every name that starts with agent-.
    """
    from pathlib import Path

    from whittle_edge.live.certificates import make_certificates

    if not hosts and not agents:
        agents = ("agent-*",)
    if not hosts and not Path(out, "server.pem").exists():
        hosts = _LOCAL_HOSTS
    for stem in make_certificates(out, hosts, agents, days, force):
        click.echo(f"{Path(out, stem)}.pem {Path(out, stem)}.key")


COMMANDS = (loadtest, certs)
