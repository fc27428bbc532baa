"""The subcommand that makes and revokes bearer tokens."""

import click

from whittle_common.program.cli import option
from whittle_common.program.help import Command
from whittle_common.program.tokens import add_token, revoke_tokens


@click.command(cls=Command, example="whittle-edge token camera-1 --tokens tokens.txt")
@click.argument("name")
@option("--tokens", "path", required=True, metavar="FILE", help="The file of bs-server --tokens.")
@click.option("--revoke", is_flag=True, help="Remove every token of NAME instead.")
def token(name: str, path: str, revoke: bool) -> None:
    """Make a bearer token for a user's name, or for 'PREFIX*'.

    The token is printed once; the file gets only its hash. A running station takes up the change
    on SIGHUP.
    """
    if revoke:
        count = revoke_tokens(path, name)
        click.echo(f"tokens of {name!r} removed: {count}; now send the station SIGHUP", err=True)
    else:
        click.echo(add_token(path, name))


COMMANDS = (token,)
