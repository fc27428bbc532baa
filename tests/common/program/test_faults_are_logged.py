"""No error in a timer, a background task or a page is swallowed, and none floods the log."""

import asyncio
import logging
import math
import time
from urllib.error import HTTPError

import pytest

from tests.support import fetch, until
from whittle_common.program import logs, process
from whittle_common.program.exposition import serving
from whittle_common.program.process import Alarm, Tasks


class Broken(Exception):
    pass


@pytest.fixture(autouse=True)
def no_earlier_faults(monkeypatch):
    monkeypatch.setattr(process, "_faults", logs.LimitedLog(logging.getLogger("whittle_edge")))


async def test_a_timer_that_raises_is_logged_and_rings_again(caplog):
    rings = []

    def ring():
        rings.append(None)
        if len(rings) == 1:
            raise Broken("first ring")

    Alarm(ring).set(-math.inf)
    await until(lambda: len(rings) == 2)
    assert "Broken: first ring" in caplog.text


async def test_a_task_that_raises_is_logged_though_somebody_still_holds_it(caplog):
    async def fail():
        raise Broken("in a task")

    tasks = Tasks()
    await asyncio.wait([tasks.start(fail())])
    assert "Broken: in a task" in caplog.text
    assert not tasks


async def test_a_page_that_raises_is_logged_and_answered_with_500(caplog):
    def page(query):
        raise Broken("in a page")

    with serving(":0", {"/bad": page, "/good": lambda _: ("text/plain", b"fine")}) as address:
        with pytest.raises(HTTPError, match="500"):
            await asyncio.to_thread(fetch, f"http://{address}/bad")
        assert await asyncio.to_thread(fetch, f"http://{address}/good") == "fine"
    assert "Broken: in a page" in caplog.text


async def test_eager_readers_of_a_page_leave_most_of_the_loop_to_the_slots():
    began = []

    def page(query):
        began.append(time.monotonic())
        end_s = time.thread_time() + 0.01
        while time.thread_time() < end_s:
            pass
        return "text/plain", b""

    with serving(":0", {"/": page}) as address:
        await asyncio.gather(*(asyncio.to_thread(fetch, f"http://{address}/") for _ in range(5)))
    assert began[-1] - began[0] > 4 * 0.045


def test_a_subject_gets_a_line_in_ten_seconds_with_a_count_of_the_rest(caplog, monkeypatch):
    log = logs.LimitedLog(logging.getLogger("limited"))
    for now, subject in [(0, "a"), (1, "a"), (2, "b"), (9, "a"), (10, "a"), (11, "a")]:
        monkeypatch.setattr(logs.time, "monotonic", lambda now=now: now)
        log.warning(subject, "%s at %d", subject, now)
    assert caplog.messages == ["a at 0", "b at 2", "a at 10 (and 2 more since the last such line)"]
