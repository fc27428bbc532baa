"""The `user-agent` command."""

import contextlib
import logging
import socket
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
    from whittle_common.model.world import World

log = logging.getLogger("whittle_edge.agent")

# The server sets these for everybody, or they have no meaning for a part of a cell.
_NOT_OURS = (
    "servers",
    "slots",
    "params",
    "alpha",
    "penalty",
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
    default="127.0.0.1:50051",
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
@settings_options(TlsFiles)
@log_options
@scenario_options(skip=_NOT_OURS)
@click.pass_context
def command(context: click.Context, /, **_: Any) -> None:
    """Run one device, or a gateway for many, in a base station's cell.

    The policy is the server's; --policy only supplies its file, if it is a plug-in. Without a
    server the agent works locally, a slot every --slot-seconds, and keeps trying to join.

    The file of --config may hold any of these flags.
    """
    from whittle_common.program.process import exit_quietly_on_termination, run_loop

    exit_quietly_on_termination()
    set_up_logging(context.params["log_level"], context.params["log_json"])
    config = Config(context, TlsFiles)
    options = config.options
    set_up_logging(options["log_level"], options["log_json"])
    tls = take(TlsFiles(), options)
    run_loop(_serve(_own_world(config.scenario(), options["name"], options["count"]), tls, options))


def _own_world(scenario: Scenario, name: str | None, count: int | None) -> "World":
    """The users that this process hosts: those asked for, or else all that the files name."""
    import numpy as np

    from whittle_common.model.world import World, numbered_names
    from whittle_common.readers.loading import read_inputs

    inputs = read_inputs(scenario)
    named = any(rows is not None and rows.names for rows in (inputs.tasks, inputs.devices))
    # An agent has no last slot, so the limit on a run's length does not concern it.
    scenario = scenario.replace(slots=1)
    if named and name is None and count is None:
        return World.build(scenario, inputs)
    prefix = socket.gethostname() if name is None else name
    names = [prefix] if count is None else numbered_names(prefix, count)
    if fault := limits.name_fault(prefix) or limits.name_fault(names[-1]):
        raise InputError(f"--id: {fault}")
    whole = World.build(scenario, inputs, () if named or scenario.users else names)
    row_of = {user: row for row, user in enumerate(whole.devices.names)}
    strangers = [user for user in names if user not in row_of]
    if not strangers:
        return whole.part(np.array([row_of[user] for user in names]))
    if named:
        known = ", ".join(map(repr, whole.devices.names[:5]))
        raise InputError(f"the files have no user {strangers[0]!r}; theirs begin with {known}")
    return _own_world(scenario.replace(users=None), name, count)


async def _serve(world: "World", tls: TlsFiles, options: dict[str, Any]) -> None:
    from user_agent.client import connect
    from user_agent.dialing import Dialer
    from user_agent.fleet import Fleet
    from whittle_common.program.process import on_termination

    fleet, dialer = Fleet(world), Dialer(options["server"], tls)
    client = connect(
        fleet,
        dialer,
        options["per_stream"],
        idle_pace_s=world.scenario.slot_seconds or 1.0,
        counting=not options["no_counters"],
    )
    on_termination(client.stop)
    with contextlib.ExitStack() as stack:
        if options["metrics"] is not None:
            from user_agent.metrics import AgentMetrics
            from whittle_common.program.exposition import metrics_page, serving

            pages = {"/metrics": metrics_page(AgentMetrics(fleet, client, dialer).registry)}
            address = stack.enter_context(serving(options["metrics"], pages))
            log.info("metrics on http://%s/metrics", address)
        await client.run()


def main() -> None:
    run_command(command)
