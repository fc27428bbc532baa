"""Real processes, and waiting on conditions."""

import contextlib
import functools
import json
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psutil
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parent.parent
PROGRAMS = Path(sys.executable).parent
PATIENCE_S = 60


def wait_for(condition, patience_s=PATIENCE_S):
    """The condition's first true value."""
    give_up = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never held"
        time.sleep(0.03)
    return value


def command_line(program, *arguments, programs=PROGRAMS):
    return [str(programs / program), *map(str, arguments)]


def execute(program, *arguments, env=None, **options):
    return subprocess.run(
        command_line(program, *arguments),
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        check=False,
        **options,
    )


def json_of(*arguments, **options):
    done = execute("whittle-edge", *arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def fetch(url):
    with build_opener(ProxyHandler({})).open(url, timeout=PATIENCE_S) as response:
        return response.read().decode()


def free_port():
    """Below the range that the system hands out by itself, so that it stays free."""
    first = 20_000 + os.getpid() % 1000 * 10
    for port in range(first, first + 1000):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


class Program(subprocess.Popen):
    """A running command whose output can be read at any time."""

    def __init__(self, stem, command, **options):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            super().__init__(command, stdout=out, stderr=err, **options)

    @property
    def output(self):
        return self._out.read_text()

    @property
    def log(self):
        return self._err.read_text()

    def says(self, pattern):
        def found():
            ended = self.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, self.log
            return match

        return wait_for(found)

    def metrics(self):
        """By name without the prefix, and with any label's value after a colon."""
        families = text_string_to_metric_families(fetch(self.page + "metrics"))
        return {
            ":".join(
                [sample.name.removeprefix("whittle_edge_"), *sample.labels.values()]
            ): sample.value
            for family in families
            for sample in family.samples
        }

    @functools.cached_property
    def page(self):
        return self.says(r"metrics on (http://\S+/)")[1]

    def children(self):
        return psutil.Process(self.pid).children(recursive=True)


class Server(Program):
    def ready(self):
        assert self.page
        self.address = self.says(r"listening on (\S+): ")[1]
        return self

    def reaches(self, name, value):
        wait_for(lambda: self.metrics()[name] >= value)

    def holds(self, users):
        """The server counts a user before its agent hears of it: for that, wait on `says`."""
        wait_for(lambda: self.metrics()["agents_connected"] == users)

    def runs(self, slots):
        """Returns by how much each metric grew over at least so many slots."""
        before = self.metrics()
        self.reaches("slots_total", before["slots_total"] + slots)
        return {name: value - before[name] for name, value in self.metrics().items()}


class Processes(contextlib.ExitStack):
    def __init__(self, folder, programs=PROGRAMS):
        super().__init__()
        self._folder, self._programs, self._count = folder, programs, 0

    def start(self, program, *arguments, kind=Program, **options):
        self._count += 1
        stem = self._folder / f"{program}-{self._count}"
        process = kind(stem, command_line(program, *arguments, programs=self._programs), **options)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def server(self, *arguments, port=0, **options):
        places = ("--listen", f"127.0.0.1:{port}", "--metrics", "127.0.0.1:0")
        return self.start("bs-server", *places, *arguments, kind=Server, **options).ready()

    def agent(self, address, name, *arguments, **options):
        return self.start("user-agent", "--server", address, "--id", name, *arguments, **options)
