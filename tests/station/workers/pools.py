"""What the tests of the pools share, beside the fixtures of conftest.py."""

import asyncio
import logging

from tests.support import PATIENCE_S
from whittle_common.work import values
from whittle_common.work.batches import Job

UNRULY = "tests.station.workers.unruly"


def run(pool, *items, handler="obey", encoded=False):
    outcome = asyncio.Future()
    pool.run(Job(handler, list(items), PATIENCE_S, encoded=encoded), outcome.set_result)
    return outcome


async def ask(pool, handler, item):
    """The result, and the version that gave it."""
    outcome = await run(pool, values.encode(item), handler=handler, encoded=True)
    assert outcome.error is None
    return values.decode(outcome.results[0]), outcome.version


def complaints(caplog):
    ours = [r for r in caplog.records if r.name.startswith(("whittle_edge", "asyncio"))]
    return [r.getMessage() for r in ours if r.levelno >= logging.WARNING and "still" not in r.msg]
