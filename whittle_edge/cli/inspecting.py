"""The command `inspect`."""

import dataclasses
from typing import Any

import click

from whittle_common.base.errors import InputError
from whittle_common.model.file_settings import FILE_SETTINGS, FileSettings
from whittle_common.model.scenario import Scenario
from whittle_common.program.cli import json_option, settings_options, take
from whittle_common.program.help import Command
from whittle_edge.cli.display import print_json, print_table

_HOW_TO_READ = {field.name for field in dataclasses.fields(FileSettings)} - set(FILE_SETTINGS)


@click.command(cls=Command, example="whittle-edge inspect trace.csv.gz")
@click.argument("path")
@click.option(
    "--as", "kind", type=click.Choice(FILE_SETTINGS), help="What the file holds. Default: a guess."
)
@json_option
@settings_options(Scenario, only=_HOW_TO_READ)
def inspect(path: str, kind: str | None, as_json: bool, **options: Any) -> None:
    """Say what a file holds, and print a command that runs it.

    Columns are guessed from their headings and values. Where those leave it open, the exit status
    is 2 and a message names the flag that settles it. Any flag given here is kept.
    """
    from whittle_edge.inspection.findings import (
        COLUMN_HEADER,
        column_lines,
        findings,
        overview_lines,
    )
    from whittle_edge.inspection.proposal import propose

    facts = findings(propose(path, kind, take(Scenario(), options)))
    if as_json:
        print_json(facts)
    else:
        print_table(overview_lines(facts), left_columns=2)
        if columns := column_lines(facts):
            click.echo()
            print_table(columns, COLUMN_HEADER, left_columns=4)
        if facts["assumed"]:
            click.echo("\nAssumed:" + "".join(f"\n  {line}." for line in facts["assumed"]))
        lead = "This does not run it yet" if facts["problem"] else "Check the guesses, then run"
        if facts["command"]:
            click.echo(f"\n{lead}:\n\n  {facts['command']}")
    if facts["problem"]:
        raise InputError(facts["problem"])


COMMANDS = (inspect,)
