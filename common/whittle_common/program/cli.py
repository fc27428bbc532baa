"""What the three commands share: flags made from settings, and one-line errors."""

import dataclasses
import io
import os
import sys
from collections.abc import Callable, Collection
from typing import Any, NoReturn, TypeVar

import click

from whittle_common.base import limits
from whittle_common.base.errors import InputError, PluginError, RunError
from whittle_common.base.settings import Settings
from whittle_common.model.scenario import Scenario
from whittle_common.program.help import Flag
from whittle_common.program.logs import LEVELS
from whittle_common.readers.scenario_file import read_scenario

_Command = TypeVar("_Command", bound=Callable[..., Any])
_Settings = TypeVar("_Settings", bound=Settings)


def option(flag: str, *names: str, **details: Any) -> Callable[[_Command], _Command]:
    """A flag that WHITTLE_EDGE_<FLAG> can also set."""
    variable = "WHITTLE_EDGE_" + flag.partition("/")[0].removeprefix("--").replace("-", "_").upper()
    return click.option(flag, *names, cls=Flag, envvar=variable, **details)


def settings_options(
    kind: type[Settings], only: Collection[str] | None = None, skip: Collection[str] = ()
) -> Callable[[_Command], _Command]:
    """A flag per field. Values arrive as text, or None if not given; `take` checks them."""

    def decorate(command: _Command) -> _Command:
        for field in reversed(dataclasses.fields(kind)):
            if field.name in skip or (only is not None and field.name not in only):
                continue
            flag, text = "--" + field.name.replace("_", "-"), field.metadata["help"]
            topic = kind.topic(field.name)
            if isinstance(field.default, bool):
                command = option(flag, is_flag=True, default=None, help=text, topic=topic)(command)
                continue
            if field.type == bool | None:
                both = f"{flag}/--no-{flag.removeprefix('--')}"
                command = option(both, default=None, help=text, topic=topic)(command)
                continue
            if field.default not in (None, ()):
                parts = field.default if isinstance(field.default, tuple) else (field.default,)
                shown = ",".join(f"{p:g}" if isinstance(p, float) else str(p) for p in parts)
                text += f"  [default: {shown}]"
            metavar = field.metadata["metavar"] or "|".join(kind.choices(field.name)) or "X"
            command = option(flag, metavar=metavar, help=text, topic=topic)(command)
        return command

    return decorate


def scenario_options(
    only: Collection[str] | None = None, skip: Collection[str] = ()
) -> Callable[[_Command], _Command]:
    """The scenario's flags and --config; `take_scenario` collects them."""
    config = option(
        "--config",
        metavar="FILE.toml",
        help="Read settings from this file. Flags and variables override it.",
    )
    traceback = option(
        "--traceback",
        is_flag=True,
        expose_value=False,
        callback=lambda context, _, wanted: context.ensure_object(dict).update(traceback=wanted),
        help="If your policy or learner raises, show the calls that led there.",
    )
    return lambda command: config(traceback(settings_options(Scenario, only, skip)(command)))


def log_options(command: _Command) -> _Command:
    levels = click.Choice(LEVELS, case_sensitive=False)
    command = option("--log-json", is_flag=True, help="Log one JSON object a line.", topic="Logs")(
        command
    )
    return option(
        "--log-level",
        type=levels,
        default="info",
        help="The least grave messages to log.  [default: info]",
        topic="Logs",
    )(command)


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON value.")
per_stream_option = option(
    "--per-stream",
    type=click.IntRange(1, limits.USERS_PER_STREAM),
    default=1,
    metavar="K",
    help="Users that share a stream.  [default: 1]",
)


def take(base: _Settings, options: dict[str, Any]) -> _Settings:
    """Move the flags that belong to these settings out of `options`, and onto `base`."""
    given = {field.name: options.pop(field.name, None) for field in dataclasses.fields(base)}
    return base.replace(**{name: value for name, value in given.items() if value is not None})


def take_scenario(options: dict[str, Any], **defaults: Any) -> Scenario:
    config, base = options.pop("config"), Scenario(**defaults)
    return take(base if config is None else read_scenario(config, base), options)


def run_command(command: click.Command) -> NoReturn:
    """Run a command. A user's mistake exits with 2, a failed run with 1, each with one line."""
    # Unless told otherwise, gRPC's own library logs routine disconnections as errors.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # Nothing here multiplies matrices, and idle BLAS threads cost start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    wishes: dict[str, bool] = {}
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        # A name in a user's file may be in an alphabet that the terminal lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command.main(standalone_mode=False, obj=wishes)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        sys.exit(2)
    except click.ClickException as error:
        _fail(error.format_message(), 2)
    except PluginError as error:
        if not wishes.get("traceback"):
            _fail(f"{error} (--traceback shows the calls)", 2)
        click.echo(error.traceback, err=True, nl=False)
        _fail(str(error), 2)
    except InputError as error:
        _fail(str(error), 2)
    except (RunError, OSError) as error:
        _fail(str(error), 1)
    except click.Abort:
        _fail("interrupted", 130)
    sys.exit(0)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"error: {' '.join(message.splitlines())}", err=True)
    sys.exit(status)
