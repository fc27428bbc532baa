"""What many tests need, with the processes that they share with the benchmarks."""

import asyncio
import csv

import psutil
import pytest

from harness.processes import PATIENCE_S as PATIENCE_S
from harness.processes import PROGRAMS as PROGRAMS
from harness.processes import ROOT as ROOT
from harness.processes import Processes as Processes
from harness.processes import Program as Program
from harness.processes import Server as Server
from harness.processes import command_line as command_line
from harness.processes import execute as execute
from harness.processes import fetch as fetch
from harness.processes import free_port as free_port
from harness.processes import json_of as json_of
from harness.processes import wait_for as wait_for


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public trace {name} is not beside the checkout")
    return path


async def until(condition):
    return await asyncio.to_thread(wait_for, condition)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def holders_shown(browser):
    """The names on the live page, whole: it lays each out in two parts."""
    return browser.execute_script("return [...holders.children].map(li => li.textContent)")


def gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def have_ended(pids):
    def has_ended(pid):
        try:
            return gone(psutil.Process(pid))
        except psutil.NoSuchProcess:
            return True

    return all(map(has_ended, pids))
