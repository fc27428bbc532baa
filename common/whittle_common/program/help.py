"""How a command's --help is laid out: flags by topic, and an example."""

import inspect
from typing import Any

import click

_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100}


class Flag(click.Option):
    def __init__(self, *arguments: Any, topic: str = "Options", **details: Any) -> None:
        super().__init__(*arguments, **details)
        self.topic = topic


class Command(click.Command):
    """`example` is one or more command lines."""

    def __init__(self, name: str, example: str, **details: Any) -> None:
        super().__init__(name, context_settings=_SETTINGS, **details)
        self.example = example

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            for line in self.example.splitlines():
                formatter.write(f"  {line}\n")
        topics: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                topics.setdefault(getattr(parameter, "topic", "Options"), []).append(record)
        for topic, records in topics.items():
            with formatter.section(topic):
                formatter.write_dl(records, col_max=28)


class Commands(Command, click.Group):
    """Lists each subcommand with the whole of its first paragraph."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(
                [
                    (name, inspect.cleandoc(command.help or "").partition("\n\n")[0])
                    for name, command in self.commands.items()
                ]
            )
        super().format_options(ctx, formatter)
