"""A Dask cluster on loopback, started by its own commands, whose parts a test may kill."""

import pytest

from tests.support import ROOT, free_port


class Cluster:
    def __init__(self, processes, workers):
        pytest.importorskip("distributed", reason="the dask extra is not installed")
        self._processes, self._port, self.workers = processes, free_port(), []
        self.address = f"tcp://127.0.0.1:{self._port}"
        self.start_scheduler()
        for _ in range(workers):
            self.add_worker()

    def start_scheduler(self):
        self.scheduler = self._start("scheduler", "--port", self._port)
        self.scheduler.says("Scheduler at")

    def add_worker(self, threads=1):
        worker = self._start("worker", self.address, "--no-nanny", "--nthreads", threads)
        self.workers.append(worker)
        worker.says("Registered to")
        return worker

    def _start(self, *arguments):
        quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        return self._processes.start("dask", *arguments, *quiet, cwd=ROOT)
