"""What the rivals share: a server's process, and a device with the face of an Agent."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from harness.processes import ROOT, Processes
from whittle_edge.sizing.workload import write_workload

WORKLOAD_HANDLERS = "whittle_edge.sizing.handlers"


class Answer(NamedTuple):
    results: list
    cause: str | None = None

    @property
    def on_time(self):
        return self.cause is None


class Device:
    """A subclass has `call(handler, items, due)`, which returns the results or None."""

    def stats(self):
        return SimpleNamespace(connected=True)

    async def submit(self, handler, items, deadline_s):
        due = asyncio.get_running_loop().time() + deadline_s
        try:
            async with asyncio.timeout_at(due):
                results = await self.call(handler, items, due)
        except TimeoutError:
            return Answer([], "late")
        return Answer([], "dropped") if results is None else Answer(results)


@contextlib.contextmanager
def server_process(module, *arguments, workload=None):
    """Runs `python -m module`, which is to call `end_with_parent`. It gets the workload's file."""
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        env = os.environ | {"TMPDIR": folder}
        if workload is not None:
            write_workload(workload, path := Path(folder, "workload.toml"))
            env["WHITTLE_EDGE_WORKLOAD"] = str(path)
        options = {"env": env, "cwd": ROOT, "stdin": subprocess.PIPE}
        process = processes.start("python", "-m", module, *arguments, **options)
        try:
            yield process
        finally:
            process.stdin.close()
            process.wait(timeout=30)


def end_with_parent():
    """When its input closes, this process ends with all that it has started."""

    def watch():
        os.read(sys.stdin.fileno(), 1)
        os.killpg(os.getpid(), signal.SIGKILL)

    os.setpgid(0, 0)
    threading.Thread(target=watch, daemon=True).start()
