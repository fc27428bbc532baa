"""The command `plan`."""

import click

from whittle_common.program.cli import json_option, option
from whittle_common.program.help import Command
from whittle_edge.cli.display import print_json


@click.command(cls=Command, example="whittle-edge plan --workload site.toml")
@option("--workload", "path", required=True, metavar="FILE.toml", help="The site.")
@option("--seed", metavar="N", help="In place of the file's.")
@option("--seconds", metavar="S", help="In place of the file's.")
@json_option
def plan(path: str, as_json: bool, **changes: str | None) -> None:
    """Play a workload on virtual time, through the real device and station cores."""
    from whittle_edge.sizing.planning import play
    from whittle_edge.sizing.workload import read_workload

    workload = read_workload(path).replace(**{k: v for k, v in changes.items() if v is not None})
    print_json(play(workload).figures())


COMMANDS = (plan,)
