"""Registering handlers, building them, and running a batch through them."""

import asyncio
import functools
import json
import time

import numpy as np
import pytest

from tests.support import write
from whittle_common.base.errors import InputError
from whittle_common.work import values
from whittle_common.work.batches import Job
from whittle_common.work.handler_set import HandlerSet
from whittle_common.work.handlers import HANDLERS, find_handler, handler, load_handlers


@pytest.fixture(autouse=True)
def no_other_handlers():
    others = dict(HANDLERS)
    HANDLERS.clear()
    yield
    HANDLERS.clear()
    HANDLERS.update(others)


def run(items, handler_set=None, budget_s=60, **terms):
    job = Job("it", [values.encode(item) for item in items], budget_s, **terms)
    outcome, _ = (handler_set or HandlerSet()).run(job)
    return [values.decode(result) for result in outcome.results], outcome.error


def test_a_class_is_built_once_for_each_handler_set_and_stays_a_class():
    @handler("it")
    class Counting:
        def __init__(self):
            self.calls = 0

        def __call__(self, item):
            self.calls += 1
            return self.calls

    handler_set = HandlerSet()
    handler_set.build_all()
    assert [run([0, 0], handler_set)[0], run([0], handler_set)[0], run([0])[0]] == [
        [1, 2],
        [3],
        [1],
    ]
    assert Counting().calls == 0


@pytest.mark.parametrize("model", [str, functools.partial(format), "{}".format])
def test_any_callable_will_do(model):
    handler("it")(model)
    assert run([7]) == (["7"], None)


def test_each_side_builds_only_its_own_model():
    class Large:
        def __init__(self):
            raise MemoryError("too large for here")

        def __call__(self, item): ...

    handler("it", on_device=lambda item: "small")(Large)
    handler("edge only", on_device=False)(Large)
    (device := HandlerSet(on_device=True)).build_all()
    assert run([0], device) == (["small"], None)
    with pytest.raises(InputError, match="setting up the handler 'it' raised MemoryError: too"):
        HandlerSet().build_all()


def test_a_batch_handler_gets_lists_of_at_most_its_size_and_may_return_an_array():
    handler("it", batch=4)(lambda items: np.array([[item, len(items)] for item in items]))
    results, _ = run(range(6))
    assert np.array_equal(results, [[0, 4], [1, 4], [2, 4], [3, 4], [4, 2], [5, 2]])


def test_the_item_that_fails_a_batch_is_found():
    handler("it", batch=8)(lambda items: [1 / item for item in items])
    results, error = run([1, 2, 0, 4])
    assert results == [1, 0.5] and error.startswith("ZeroDivisionError: division by zero")


def test_an_error_names_the_line_in_the_handlers_file_and_not_in_a_library():
    def parse(text):
        return json.loads(text)

    handler("it")(lambda item: parse(item))
    assert run(["{"])[1].endswith(
        f"(test_handler_set.py, line {parse.__code__.co_firstlineno + 1})"
    )


def test_a_batch_too_large_for_memory_is_done_one_at_a_time_from_unspoilt_items():
    @handler("it", batch=8)
    def frugal(items):
        items[0] += 1
        if len(items) > 1:
            raise MemoryError
        return [int(items[0][0])]

    assert run([np.array([1]), np.array([5])]) == ([2, 6], None)


@pytest.mark.parametrize(
    ("returned", "cause"),
    [([1], "not 1"), (None, "not a NoneType"), ("ab", "not a str"), ({0: 0, 1: 1}, "not a dict")],
)
def test_a_batch_handler_must_return_one_result_for_each_item(returned, cause):
    handler("it", batch=2)(lambda items: returned)
    results, error = run([1, 2])
    assert not results and error.endswith(f"must return a list of 2 results, {cause}")


@pytest.mark.parametrize("items", [[1], [1, 2], [1, 2, 3]])
def test_a_tuple_of_columns_is_an_error_however_many_items_there_are(items):
    handler("it", batch=8)(lambda items: (np.array(items), [0.5] * len(items)))
    results, error = run(items)
    assert not results and "a tuple of columns" in error
    handler("it", batch=8)(tuple)
    assert run(items) == (items, None)


def test_no_item_is_begun_after_the_budget_but_the_first_always_is():
    handler("it")(lambda item: time.sleep(0.002))
    assert run(range(9), budget_s=0.001) == ([None], None)


def test_results_stop_where_the_room_does():
    handler("it")(bytes)
    assert run([40, 40, 40, 1], room_bytes=100) == ([bytes(40)] * 2, None)


def test_a_result_that_cannot_be_sent_is_an_error_of_its_item():
    handler("it")(lambda item: item or {item})
    results, error = run([1, 0, 1])
    assert results == [1] and "its result cannot be sent: it holds a set" in error


def test_an_agent_of_bytes_gets_bytes_as_they_are_and_nothing_else():
    handler("it")(lambda item: bytearray(item) or "text")
    outcome, _ = HandlerSet().run(Job("it", [b"\xc1", b""], 60, encoded=False))
    assert outcome.results == [b"\xc1"] and "only bytes as a result, not str" in outcome.error


def test_an_errors_text_is_short_and_can_be_sent():
    @handler("it")
    def rant(item):
        raise ValueError("\ud800" + "x" * 10**6)

    assert len(run([0])[1].encode()) <= 2100


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: handler(len), 'write @handler\\("name"\\)'),
        (lambda: handler("it", batch=0), "from 1 to 10,000, not 0"),
        (lambda: handler("it", batch=True), "not True"),
        (lambda: handler("it", on_device="small"), "True, False, a function or a class"),
        (lambda: handler("it")(type("Model", (), {"predict": len})), "needs a __call__"),
        (lambda: handler("it")(asyncio.sleep), "drop its `async`"),
        (lambda: handler("it")(type("Model", (), {"__call__": asyncio.sleep})), "drop its"),
        (lambda: handler("it", on_device=asyncio.sleep)(len), "drop its"),
        (lambda: find_handler("it"), "none is registered"),
        (lambda: load_handlers("wrk"), "^No module named 'wrk'; give a module"),
        (lambda: load_handlers("json.dumps"), "^No module named 'json.dumps'; give a module"),
        (lambda: load_handlers("./work"), "names no module; give a module"),
        (lambda: load_handlers("work.py:embed"), "names no module; give a module"),
        (lambda: load_handlers("json"), "registers no function"),
    ],
)
def test_mistakes_are_named(mistake, advice):
    with pytest.raises(InputError, match=advice):
        mistake()


def test_loading_a_file_builds_nothing(tmp_path):
    code = """from whittle_edge import handler
@handler("it")
class Heavy:
    def __init__(self): raise MemoryError
    def __call__(self, item): ...
"""
    assert load_handlers(str(write(tmp_path / "heavy.py", code))) == ("it",)


def test_a_package_that_the_handlers_lack_is_named_with_their_line(tmp_path, monkeypatch):
    write(tmp_path / "needy.py", "import not_installed")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"needy.py, line 1: No module named 'not_installed'$"):
        load_handlers("needy")
