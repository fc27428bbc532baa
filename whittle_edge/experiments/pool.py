"""Runs cases on freshly started processes of this machine."""

import contextlib
import os
import queue
import subprocess
import threading
import traceback
from collections.abc import Generator, Mapping, Sequence

from whittle_common.base.errors import RunError, WhittleEdgeError
from whittle_common.model.world import Inputs
from whittle_common.program.spawning import PIPE_ERRORS, Parent, receive, send, spawn
from whittle_edge.experiments.cases import Case, Outcome
from whittle_edge.experiments.groups import Group, run_group

_ATTEMPTS = 2


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _work(parent: Parent) -> None:
    """A worker's main function."""
    inputs = Inputs()
    while True:
        group, new_inputs = parent.receive()
        inputs = new_inputs or inputs
        try:
            parent.send(run_group(group, inputs))
        except WhittleEdgeError as error:
            parent.send(error)
        except Exception as error:
            cause = traceback.format_exception_only(error)[-1].strip()
            parent.send(RunError(f"{group[0]} failed: {cause}"))


class _Worker:
    """One process, replaced if it dies. One thread calls `run`; any may call `close`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._closed = False
        self._process: subprocess.Popen[bytes] | None = None
        self._inputs_digest: str | None = None

    def run(self, group: Group, inputs: Inputs) -> list[Outcome]:
        case = group[0]
        for _ in range(_ATTEMPTS):
            process = self._started()
            new_inputs = None if case.inputs_digest == self._inputs_digest else inputs
            self._inputs_digest = case.inputs_digest
            try:
                send(process.stdin, (group, new_inputs))
                reply: list[Outcome] | Exception = receive(process.stdout)
            except PIPE_ERRORS:
                self.release()
                continue
            if isinstance(reply, Exception):
                raise reply
            return reply
        raise RunError(
            f"a worker died {_ATTEMPTS} times on {case}, last with status {process.returncode}; "
            "if memory ran out, use fewer --jobs"
        )

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._process is not None:
                self._process.kill()

    def release(self) -> None:
        with self._lock:
            process, self._process, self._inputs_digest = self._process, None, None
        if process is not None:
            process.kill()
            with contextlib.suppress(OSError), process:
                pass
            process.wait()

    def _started(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise RunError("the pool is closed")
            if self._process is None:
                self._process = spawn("compare-worker", _work)
            return self._process


def run_on_pool(
    groups: Sequence[Group], inputs: Mapping[str, Inputs], jobs: int
) -> Generator[tuple[Case, Outcome], None, None]:
    """Yield cases as they finish. No process is left once the generator ends or is closed."""
    waiting = queue.SimpleQueue[Group]()
    finished = queue.SimpleQueue[tuple[Case, Outcome] | Exception]()
    for group in groups:
        waiting.put(group)

    def feed(worker: _Worker) -> None:
        try:
            while True:
                group = waiting.get_nowait()
                outcomes = worker.run(group, inputs[group[0].inputs_digest])
                for pair in zip(group, outcomes, strict=True):
                    finished.put(pair)
        except queue.Empty:
            pass
        except Exception as error:
            finished.put(error)
        finally:
            worker.release()

    workers = [_Worker() for _ in range(min(jobs, len(groups)))]
    threads = [threading.Thread(target=feed, args=(each,), daemon=True) for each in workers]
    try:
        for thread in threads:
            thread.start()
        for _ in range(sum(map(len, groups))):
            if isinstance(item := finished.get(), Exception):
                raise item
            yield item
    finally:
        for worker in workers:
            worker.close()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()
