"""A released application offloads to the present server, and the other way round."""

from functools import partial

import pytest

from tests.promises.surface import SERVER
from tests.support import Server, write

HANDLERS = """
import sys, time
from whittle_edge import handler

@handler("reverse")
def reverse(item):
    time.sleep(0.04 if sys.argv[0].endswith("application.py") else 0.002)
    return item[::-1]
"""
APPLICATION = """
import sys
sys.path.append(".")
import work
from whittle_edge import Agent

items = [b"item %d" % number for number in range(60)]
with Agent(sys.argv[1], id="camera") as agent:
    for _ in range(20):
        outcome = agent.submit_blocking("reverse", items, deadline_s=60)
        assert outcome.on_time and outcome.results == [item[::-1] for item in items]
        if outcome.offloaded:
            print("offloaded")
            break
"""


# Under stlw a decision needs more than a standing bid holds, so both go by the slot.
@pytest.mark.parametrize(
    ("released", "policy"), [("agent", "finish"), ("server", "whittle"), ("neither", "stlw")]
)
def test_real_work_goes_by_the_slot_where_it_must(release, processes, tmp_path, released, policy):
    start = dict.fromkeys(("agent", "server"), partial(processes.start, "python"))
    start[released] = partial(release.start, processes)
    write(tmp_path / "work.py", HANDLERS)
    cell = ("--pace", 0.1, "--servers", 1, "--policy", policy, "--handlers", "work.py")
    server = start["server"](*SERVER, *cell, kind=Server, cwd=tmp_path).ready()
    script = write(tmp_path / "application.py", APPLICATION)
    application = start["agent"](script, server.address, cwd=tmp_path)
    assert (application.wait(), application.output) == (0, "offloaded\n"), application.log
    server.reaches("batches_total:done", 1)
