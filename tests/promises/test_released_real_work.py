"""A released application offloads to the present station, and the other way round."""

import pytest

from harness.released import PRESENT
from tests.promises.surface import APPLICATION, HANDLERS, SERVER
from tests.support import Server

BYTES = ["offloads_bytes"]
SMALL = [*BYTES, "fills_batches", "streams_frames", "hears_of_errors"]
# Policies that weigh energy find a large item too dear to send.
EVERYTHING = [*SMALL, "sends_large_items"]
slow = pytest.mark.slow


# With 0.1.0 at either end, and under stlw, work goes by the slot and is of bytes only.
@pytest.mark.parametrize(
    ("agent", "station", "policy", "steps"),
    [
        ("0.1.0", "present", "finish", BYTES),
        ("present", "0.1.0", "whittle", BYTES),
        ("present", "present", "stlw", BYTES),
        ("0.2.0", "present", "finish", EVERYTHING),
        ("present", "0.2.0", "finish", EVERYTHING),
        pytest.param("0.2.0", "present", "whittle", SMALL, marks=slow),
        pytest.param("present", "0.2.0", "priced", SMALL, marks=slow),
        pytest.param("0.2.0", "present", "stlw", BYTES, marks=slow),
        pytest.param("present", "0.2.0", "stlw", BYTES, marks=slow),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_real_work_crosses_between_versions(releases, processes, agent, station, policy, steps):
    agent, station = (PRESENT if v == "present" else releases(v) for v in (agent, station))
    cell = ("--pace", 0.1, "--servers", 1, "--policy", policy, "--handlers", HANDLERS)
    server = station.start(processes, *SERVER, *cell, kind=Server).ready()
    application = agent.start(processes, APPLICATION, server.address, *steps)
    assert (application.wait(), application.output.split()) == (0, steps), application.log
    server.reaches("batches_total:done", 1)
