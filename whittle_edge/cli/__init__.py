"""The `whittle-edge` command. Each subcommand imports its machinery only when it runs."""

import click

from common.cli import HELP_SETTINGS, run_command
from common.logs import set_up_logging
from whittle_edge import __version__
from whittle_edge.cli import experiments, runs, testbed


@click.group("whittle-edge", context_settings=HELP_SETTINGS)
@click.version_option(__version__)
def commands() -> None:
    """Schedule deadline tasks on shared edge servers, simulated or over gRPC."""
    set_up_logging("warning", timed=False)


for command in (*runs.COMMANDS, *experiments.COMMANDS, *testbed.COMMANDS):
    commands.add_command(command)


def main() -> None:
    run_command(commands)
