"""The `user-agent` command."""

import socket
from typing import TYPE_CHECKING, Any

import click

from whittle_common.base import limits
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.program.cli import (
    log_options,
    option,
    per_stream_option,
    run_command,
    scenario_options,
    settings_options,
    take,
    take_scenario,
)
from whittle_common.program.help import Command
from whittle_common.program.logs import set_up_logging
from whittle_common.program.tls import TlsFiles

if TYPE_CHECKING:
    from whittle_common.model.world import World

# The server sets these for everybody, or they have no meaning for a part of a cell.
_NOT_OURS = ("servers", "slots", "params", "alpha", "penalty", "discount", "max_share")


@click.command(
    "user-agent", cls=Command, example="user-agent --server 127.0.0.1:50051 --id gateway --count 20"
)
@click.version_option(package_name="whittle-edge")
@option("--server", default="127.0.0.1:50051", metavar="HOST:PORT", help="The base station.")
@option("--id", "name", metavar="NAME", help="The user's name.  [default: the host name]")
@option(
    "--count",
    type=click.IntRange(1, limits.USERS_PER_CELL),
    metavar="N",
    help="Host N users, NAME-0 to NAME-(N-1).",
)
@per_stream_option
@option("--no-counters", is_flag=True, help="Send bids alone, without outcome counters.")
@settings_options(TlsFiles)
@log_options
@scenario_options(skip=_NOT_OURS)
def command(name: str | None, count: int | None, **options: Any) -> None:
    """Run one device, or a gateway for many, in a base station's cell.

    The policy is the server's; --policy only supplies its file, if it is a plug-in. Without a
    server the agent works locally, a slot every --slot-seconds, and keeps trying to join.
    """
    from whittle_common.program.process import exit_quietly_on_termination, run_loop

    exit_quietly_on_termination()
    set_up_logging(options["log_level"], options["log_json"])
    tls = take(TlsFiles(), options)
    run_loop(_serve(_own_world(take_scenario(options), name, count), tls, options))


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

    client = connect(
        Fleet(world),
        Dialer(options["server"], tls),
        options["per_stream"],
        idle_pace_s=world.scenario.slot_seconds or 1.0,
        counting=not options["no_counters"],
    )
    on_termination(client.stop)
    await client.run()


def main() -> None:
    run_command(command)
