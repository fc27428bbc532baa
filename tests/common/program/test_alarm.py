"""The one timer through which the shells wake their cores."""

import asyncio
import itertools
import random
import time

import pytest
import uvloop

from whittle_common.program.process import Alarm


@pytest.mark.parametrize("new_loop", [asyncio.new_event_loop, uvloop.new_event_loop])
def test_an_alarm_never_rings_early_on_a_busy_loop(new_loop):
    async def lateness():
        rung, draw, late = asyncio.Queue(), random.Random(0), []
        alarm = Alarm(lambda: rung.put_nowait(time.monotonic()))
        for _ in range(100):
            at = time.monotonic() + draw.uniform(0.0005, 0.003)
            alarm.set(at)
            while rung.empty():
                await asyncio.sleep(0)
            late.append(rung.get_nowait() - at)
        return late

    with asyncio.Runner(loop_factory=new_loop) as runner:
        assert min(runner.run(lateness())) >= 0


@pytest.mark.parametrize("new_loop", [asyncio.new_event_loop, uvloop.new_event_loop])
def test_an_alarm_that_is_always_due_leaves_the_loop_time_between_long_rings(new_loop):
    async def gaps():
        rings, enough = [], asyncio.Event()

        def ring():
            began = time.monotonic()
            time.sleep(0.04)
            alarm.set(began) if len(rings) < 4 else enough.set()
            rings.append((began, time.monotonic()))

        alarm = Alarm(ring)
        alarm.set(0)
        await enough.wait()
        return [later[0] - earlier[1] for earlier, later in itertools.pairwise(rings)]

    with asyncio.Runner(loop_factory=new_loop) as runner:
        assert min(runner.run(gaps())) >= 0.01
