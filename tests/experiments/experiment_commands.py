"""Runs the command line as a user does."""

import subprocess
import sys


def command_line(*arguments):
    return [sys.executable, "-m", "whittle_edge", *map(str, arguments)]


def run_cli(*arguments):
    return subprocess.run(command_line(*arguments), capture_output=True, text=True, check=False)
