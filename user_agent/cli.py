"""The `user-agent` command."""

import contextlib
import logging
import socket
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import click

from whittle_common.base import limits
from whittle_common.base.errors import InputError
from whittle_common.model.scarcity_settings import BAND_SETTINGS
from whittle_common.model.scenario import Scenario
from whittle_common.program.cli import (
    log_options,
    option,
    per_stream_option,
    run_command,
    scenario_options,
    settings_options,
    take,
)
from whittle_common.program.config_file import Config
from whittle_common.program.help import Command
from whittle_common.program.logs import set_up_logging
from whittle_common.program.tls import TlsFiles

if TYPE_CHECKING:
    from whittle_common.base.arrays import Ints
    from whittle_common.model.world import Inputs, World

log = logging.getLogger("whittle_edge.agent")

_LOCAL_SERVER = "127.0.0.1:50051"
# The server sets these for everybody, or they have no meaning for a part of a cell.
_NOT_OURS = (
    "servers",
    "slots",
    "params",
    "alpha",
    "discount",
    "max_share",
    *BAND_SETTINGS,
)


@click.command(
    "user-agent", cls=Command, example="user-agent --server 127.0.0.1:50051 --id gateway --count 20"
)
@click.version_option(package_name="whittle-edge")
@option(
    "--server",
    default=_LOCAL_SERVER,
    metavar="HOST:PORT",
    help="The base station, or several with commas between: the first that answers is used.",
)
@option("--id", "name", metavar="NAME", help="The user's name.  [default: the host name]")
@option(
    "--count",
    type=click.IntRange(1, limits.USERS_PER_CELL),
    metavar="N",
    help="Host N users, NAME-0 to NAME-(N-1).",
)
@per_stream_option
@option("--no-counters", is_flag=True, help="Send bids alone, without outcome counters.")
@option("--metrics", metavar="HOST:PORT", help="Serve this process's own /metrics here.")
@option(
    "--token",
    metavar="TOKEN",
    help="The bearer token, for a station with --tokens. Give it as WHITTLE_EDGE_TOKEN or in "
    "--config, since other users of a machine can see flags.",
)
@settings_options(TlsFiles)
@log_options
@scenario_options(skip=_NOT_OURS)
@click.pass_context
def command(context: click.Context, /, **_: Any) -> None:
    """Run one device, or a gateway for many, in a base station's cell.

    The policy is the server's; --policy and --penalty only supply the files of plug-ins.
    Without a server the agent works locally, a slot every --slot-seconds, and keeps trying to join.

    With the stations' addresses in --sites, each user attends one near it, and hands over.

    The file of --config may hold any of these flags.
    """
    from whittle_common.program.process import exit_quietly_on_termination, run_loop
    from whittle_common.readers.loading import read_inputs

    exit_quietly_on_termination()
    set_up_logging(context.params["log_level"], context.params["log_json"])
    config = Config(context, TlsFiles)
    options = config.options
    set_up_logging(options["log_level"], options["log_json"])
    tls = take(TlsFiles(), options)
    scenario = config.scenario()
    inputs = read_inputs(scenario)
    whole, rows = _own_users(scenario, inputs, options["name"], options["count"])
    scenario.warn_of_ignored(config.named, inputs)
    run_loop(_serve(whole, rows, tls, options))


def _own_users(
    scenario: Scenario, inputs: "Inputs", name: str | None, count: int | None
) -> "tuple[World, Ints]":
    """The users that this process hosts: those asked for, or else all that the files name."""
    import numpy as np

    from whittle_common.model.world import World, numbered_names

    named = any(
        rows is not None and rows.names for rows in (inputs.tasks, inputs.devices, inputs.fixes)
    )
    # An agent has no last slot, so the limit on a run's length does not concern it.
    scenario = scenario.replace(slots=1)
    if named and name is None and count is None:
        whole = World.build(scenario, inputs)
        return whole, np.arange(len(whole.devices))
    prefix = socket.gethostname() if name is None else name
    names = [prefix] if count is None else numbered_names(prefix, count)
    if fault := limits.name_fault(prefix) or limits.name_fault(names[-1]):
        raise InputError(f"--id: {fault}")
    whole = World.build(scenario, inputs, () if named or scenario.users else names)
    row_of = {user: row for row, user in enumerate(whole.devices.names)}
    strangers = [user for user in names if user not in row_of]
    if not strangers:
        return whole, np.array([row_of[user] for user in names])
    if named:
        known = ", ".join(map(repr, whole.devices.names[:5]))
        raise InputError(f"the files have no user {strangers[0]!r}; theirs begin with {known}")
    return _own_users(scenario.replace(users=None), inputs, name, count)


async def _serve(whole: "World", rows: "Ints", tls: TlsFiles, options: dict[str, Any]) -> None:
    from user_agent.connection.client import Client, connect
    from user_agent.connection.dialing import Dialer
    from user_agent.fleet.fleet import Fleet
    from user_agent.roaming.client import RoamingClient
    from user_agent.roaming.stations import with_stations
    from whittle_common.program.process import on_termination
    from whittle_common.readers.loading import warned

    whole, stations = with_stations(warned(whole))
    world, idle_pace_s = whole.part(rows), whole.scenario.slot_seconds or 1.0
    terms: dict[str, Any] = {"idle_pace_s": idle_pace_s, "counting": not options["no_counters"]}
    shell: Client | RoamingClient
    if stations is None:
        fleet, dialer = Fleet(world), Dialer(options["server"], tls, options["token"])
        shell = connect(fleet, dialer, options["per_stream"], **terms)
        clients: Collection[Client] = [shell]
        fleets: Sequence[Fleet] = [fleet]
    elif options["server"] != _LOCAL_SERVER:
        raise InputError("--server and the column address of --sites each name stations; keep one")
    else:
        shell = RoamingClient(
            world, stations.site_prices, stations.addresses, tls, token=options["token"], **terms
        )
        fleets, clients, dialer = shell.users, shell.clients.values(), shell.dialer
    on_termination(shell.stop)
    with contextlib.ExitStack() as stack:
        if options["metrics"] is not None:
            from user_agent.metrics import AgentMetrics
            from whittle_common.program.exposition import metrics_page, serving

            pages = {"/metrics": metrics_page(AgentMetrics(fleets, clients, dialer).registry)}
            address = stack.enter_context(serving(options["metrics"], pages))
            log.info("metrics on http://%s/metrics", address)
        await shell.run()


def main() -> None:
    run_command(command)
