"""Each contestant plays a workload through the same load generator, link and report."""

import functools
from dataclasses import dataclass

from benchmarks import batcher, litserve_rival, litserve_tuning
from benchmarks.rivals import WORKLOAD_HANDLERS
from whittle_edge.sizing import emulation
from whittle_edge.sizing.load import load


@functools.cache
def ours(workload):
    return load(workload)


def batching_server(workload, emulated=None, one_in_flight=False):
    """For real handlers, `emulated` is the same workload with their measured costs."""
    measured = tuple((kind.handler, kind.call_ms) for kind in emulated.devices) if emulated else ()
    with batcher.serving(WORKLOAD_HANDLERS, workload.servers[0], workload) as address:
        return load(workload, server=address, connect=_BatcherDevices(measured, one_in_flight))


def litserve_tunings(workload, emulated=None):
    def trial(short, tunings):
        return litserve(short, tunings).figures()["on_time_ratio"]

    return litserve_tuning.tuned(workload, trial, emulated)


def litserve(workload, tunings):
    servers = workload.servers[0]
    with litserve_rival.serving(WORKLOAD_HANDLERS, servers, tunings, workload) as address:
        return load(workload, server=address, connect=_litserve_device)


def _litserve_device(workload, addresses, name):
    return litserve_rival.Device(addresses[0])


@dataclass(frozen=True)
class _BatcherDevices:
    measured: tuple
    one_in_flight: bool

    def __call__(self, workload, addresses, name):
        return_s = workload.link.round_trip_ms / 2000
        return batcher.Device(addresses[0], self._cost_of, return_s, self.one_in_flight)

    def _cost_of(self, handler, item):
        if self.measured:
            return batcher.Cost(*(ms / 1000 for ms in dict(self.measured)[handler]))
        return batcher.Cost(*emulation.Cost.of(item)[:2])
