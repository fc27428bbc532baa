"""--help can be read: by topic, with an example, and with nothing cut off."""

import shlex

import click
import pytest

import bs_server.cli
import user_agent.cli
import whittle_edge.cli
from tests.support import execute

SUBCOMMANDS = whittle_edge.cli.commands.commands
COMMANDS = {"bs-server": bs_server.cli.command, "user-agent": user_agent.cli.command, **SUBCOMMANDS}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_shows_an_example_that_it_accepts_and_describes_every_flag(name):
    command = COMMANDS[name]
    for line in command.example.splitlines():
        assert line in command.get_help(click.Context(command))
        words = shlex.split(line)
        command.make_context(name, words[words.index(name) + 1 :])
    flags = [flag for flag in command.params if isinstance(flag, click.Option)]
    assert [flag.name for flag in flags if (flag.help or "[").startswith("[")] == []


def test_flags_stand_under_their_topics():
    text = execute("whittle-edge", "simulate", "--help").stdout
    landmarks = ["The cell:", "--servers M", "Input files:", "--tasks FILE", "Devices and radio:"]
    assert sorted(landmarks, key=text.index) == landmarks


def test_the_list_of_commands_cuts_no_description_off():
    text = " ".join(execute("whittle-edge", "--help").stdout.split())
    for command in SUBCOMMANDS.values():
        assert command.help.splitlines()[0] in text
