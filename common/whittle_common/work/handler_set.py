"""One worker's handlers, built and ready, and running a batch through them."""

import copy
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from whittle_common.base.errors import InputError
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Job
from whittle_common.work.handlers import HANDLERS, Handler, Model, find_handler, has_set_up

BAD_ITEM = "bad item: "
"""Begins an error that is the caller's, and not the handler's."""
_LONGEST_ERROR = 2000


class HandlerSet:
    """For one thread at a time, since a handler's instance need not be safe for more."""

    def __init__(self, on_device: bool = False) -> None:
        self._on_device = on_device
        self._built: dict[Handler, Model] = {}
        self._gives_rows: set[Handler] = set()

    def build_all(self, announce: Callable[[str], None] = lambda name: None) -> None:
        """Raises InputError if a handler's set-up fails."""
        for handler in list(HANDLERS.values()):
            if handler.on_device is not None or not self._on_device:
                announce(handler.name)
                self._model(handler)

    def run(
        self, job: Job, results: list[bytes] | None = None
    ) -> tuple[BatchResult, BaseException | None]:
        """Work through items until the budget, the room or a failure ends it; and that failure.

        Another thread may watch `results` grow.
        """
        results = [] if results is None else results
        began, room_bytes = time.monotonic(), job.room_bytes
        try:
            handler = find_handler(job.handler)
            self._model(handler)
            began = time.monotonic()
            for result in self._results(handler, job, began):
                results.append(_packed(result, job.encoded, room_bytes))
                room_bytes -= len(results[-1])
        except _NoRoom:
            pass
        # A panic in a Rust extension is no Exception.
        except BaseException as raised:
            # A shared call may only have been too large. Its items will be tried alone.
            failure = None if job.is_shared else raised
            return BatchResult(results, time.monotonic() - began, _describe(raised)), failure
        return BatchResult(results, time.monotonic() - began), None

    def _model(self, handler: Handler) -> Model:
        if (built := self._built.get(handler)) is None:
            model = handler.on_device if self._on_device else handler.at_edge
            assert model is not None
            try:
                built = self._built[handler] = model() if has_set_up(model) else model
            except BaseException as raised:
                text = f"setting up the handler {handler.name!r} raised {_describe(raised)}"
                raise InputError(text) from raised
        return built

    def _results(self, handler: Handler, job: Job, began: float) -> Iterator[Any]:
        def unpacked(items: Sequence[bytes]) -> list[Any]:
            return [values.decode(item) for item in items] if job.encoded else list(items)

        model, batch = self._model(handler), handler.batch

        def call(items: Sequence[bytes]) -> Any:
            return model(unpacked(items))

        for first in range(0, len(job.items), batch or 1):
            items = job.items[first : first + (batch or 1)]
            if batch is None:
                yield model(*unpacked(items))
            else:
                yield from self._batch(handler, call, items, job.is_shared)
            if time.monotonic() >= began + job.budget_s:
                return

    def _batch(
        self, handler: Handler, call: Model, items: list[bytes], is_shared: bool
    ) -> Iterator[Any]:
        try:
            returned = call(items)
        except BaseException:
            if is_shared or len(items) == 1:
                raise
        else:
            rows = _one_each(returned, len(items))
            if handler not in self._gives_rows and _may_be_columns(returned):
                # Columns are as many for one item as for all. The model may reuse its buffers.
                rows = copy.deepcopy(rows)
                _one_each(call(items[:1]), 1)
                self._gives_rows.add(handler)
            yield from rows
            return
        # One item at a time shows which is at fault, if any is.
        for item in items:
            yield from _one_each(call([item]), 1)


class _NoRoom(Exception):
    pass


def _may_be_columns(returned: Any) -> bool:
    """Such as `boxes, scores` for two items: as long as the batch, by chance."""
    count = len(returned)
    fit = [(isinstance(p, list | tuple) or _is_array(p)) and len(p) == count for p in returned]
    return count > 1 and (any(fit) if isinstance(returned, tuple) else all(fit))


def _one_each(returned: Any, items: int) -> list[Any]:
    is_rows = isinstance(returned, list | tuple) or _is_array(returned)
    if not is_rows or len(returned) != items:
        got = f"{len(returned)}" if is_rows else f"a {type(returned).__name__}"
        if isinstance(returned, tuple):
            got = f"a tuple of {got}; for a tuple of columns, try list(zip(*columns))"
        raise TypeError(f"a handler with batch= must return a list of {items} results, not {got}")
    return list(returned)


def _is_array(value: Any) -> bool:
    return bool(getattr(value, "ndim", 0) > 0)


def _packed(result: object, encoded: bool, room_bytes: float) -> bytes:
    if encoded:
        try:
            return values.encode(result, room_bytes)
        except values.TooLarge:
            raise _NoRoom from None
        except values.BadValue as error:
            raise TypeError(f"its result cannot be sent: {error}") from None
    if not isinstance(result, bytes | bytearray | memoryview):
        raise TypeError(f"this agent takes only bytes as a result, not {type(result).__name__}")
    if len(data := bytes(result)) > room_bytes:
        raise _NoRoom
    return data


def _describe(raised: BaseException) -> str:
    """With the handler's own line, since no traceback comes back from the edge."""
    if isinstance(raised, values.BadValue):
        return (BAD_ITEM + str(raised)[:_LONGEST_ERROR]).encode(errors="replace").decode()
    text = "".join(traceback.format_exception_only(raised)).strip()[:_LONGEST_ERROR]
    frames = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(raised.__traceback__)]
    if theirs := [frame for frame in frames if Path(frame[0]).parent != Path(__file__).parent]:
        file, line = [frame for frame in theirs if frame[0] == theirs[0][0]][-1]
        text += f" ({Path(file).name}, line {line})"
    return text.encode(errors="replace").decode()
