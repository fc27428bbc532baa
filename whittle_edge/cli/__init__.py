"""The `whittle-edge` command. Each subcommand imports its machinery only when it runs."""

import click

from whittle_common.program.cli import run_command
from whittle_common.program.help import Commands
from whittle_common.program.logs import set_up_logging
from whittle_edge import __version__
from whittle_edge.cli import experiments, inspecting, runs, sizing, testbed, tokens


@click.group("whittle-edge", cls=Commands, example="whittle-edge simulate --policy finish")
@click.version_option(__version__)
def commands() -> None:
    """Schedule deadline tasks on shared edge servers, simulated or over gRPC."""
    set_up_logging("warning", timed=False)


for module in (runs, inspecting, experiments, sizing, testbed, tokens):
    for command in module.COMMANDS:
        commands.add_command(command)


def main() -> None:
    run_command(commands)
