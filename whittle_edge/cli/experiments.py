"""The commands `compare` and `reproduce`."""

import click

COMMANDS: tuple[click.Command, ...] = ()
