"""What the protocol's calls mean at a station, whichever transport brought them."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from typing import Any, TypeVar

import numpy as np

from bs_server.inference.intake import Intake, Permit
from bs_server.inference.messages import Rejection, Request, Response, check_parameters
from bs_server.inference.tensors import datatype_of, item_of, outputs_of, too_large
from bs_server.rpc.running import RunningServer
from whittle_common.base import limits
from whittle_common.work import values
from whittle_common.work.batches import Loss
from whittle_common.work.handler_set import BAD_ITEM
from whittle_common.work.handlers import Handler, Tensor
from whittle_common.work.signatures import inputs_of

_Result = TypeVar("_Result")

_LOSSES = {
    Loss.EXPIRED: (HTTPStatus.GATEWAY_TIMEOUT, "the request cannot be answered by its deadline"),
    Loss.SLOW_UPLOAD: (HTTPStatus.GATEWAY_TIMEOUT, "the request cannot arrive by its deadline"),
    Loss.REFUSED: (HTTPStatus.TOO_MANY_REQUESTS, "too much work is waiting; try again later"),
    Loss.CUT_OFF: (HTTPStatus.SERVICE_UNAVAILABLE, "the station has no worker, or is stopping"),
    Loss.CRASHED: (HTTPStatus.INTERNAL_SERVER_ERROR, "the worker died during this request"),
    Loss.TIMED_OUT: (HTTPStatus.INTERNAL_SERVER_ERROR, "the handler ran past --handler-timeout"),
}
_DEADLINE_UNITS_S = {"deadline_ms": 1e-3, "timeout": 1e-6}
"""Parameters that state a deadline. The second is Triton's, which tritonclient sends."""
_LONGEST_DEADLINE_S = 86_400.0
_QUICK_BYTES = 64_000


class InferenceService:
    """Turns a request into one item for the scheduler, and its result into a response."""

    def __init__(self, server: RunningServer, answers: Counter[tuple[str, ...]]) -> None:
        self._answers = answers
        self._server, self._station, self.access = server, server.station, server.access
        self._converter = ThreadPoolExecutor(1, "tensors")
        self.intake = Intake(time.monotonic)

    def count(self, transport: str, status: int) -> None:
        """An inference request has been answered."""
        self._answers[str(status), transport] += 1

    @property
    def is_ready(self) -> bool:
        return self._server.readiness.is_ready and bool(self._station.handlers)

    def server_metadata(self) -> dict[str, Any]:
        from importlib import metadata

        version = metadata.version("whittle-edge")
        return {"name": "whittle-edge", "version": version, "extensions": ["binary_tensor_data"]}

    def model_metadata(self, model: str, version: str) -> dict[str, Any]:
        handler = self.find(model, version)
        signature = handler.signature
        return {
            "name": handler.name,
            "versions": [handler.version] if handler.version else [],
            "platform": "onnx_onnxv1" if signature else "python",
            "inputs": list(map(_described, signature.inputs if signature else ())),
            "outputs": list(map(_described, signature.outputs if signature else ())),
        }

    def find(self, model: str, version: str) -> Handler:
        handlers = self._station.handlers
        if (handler := handlers.get(model)) is None:
            known = ", ".join(handlers) or "none"
            text = f"there is no model {model[:128]!r}; this station has {known}"
        elif version and version != handler.version:
            served = f"version {handler.version}" if handler.version else "no versions"
            text = f"{model!r} has no version {version[:128]!r}; it has {served}, so leave it out"
        else:
            return handler
        raise Rejection(text, HTTPStatus.NOT_FOUND)

    async def convert(self, size_bytes: int, convert: Callable[[], _Result]) -> _Result:
        """Run what goes through so many bytes element by element, without holding up the slots."""
        if size_bytes < _QUICK_BYTES:
            return convert()
        return await asyncio.get_running_loop().run_in_executor(self._converter, convert)

    async def infer(self, permit: Permit, request: Request, left_s: float | None) -> Response:
        """`left_s` is until the call's own deadline, if it has one."""
        handler = self.find(request.model, request.version)
        check_parameters(request.parameters)
        item = _item(handler, request)
        if (left_s := self._time_left(permit, request, left_s)) <= 0:
            raise _lost(Loss.EXPIRED)
        outcome = await self._server.work.infer(permit.client, handler.name, item, left_s)
        if isinstance(outcome, Loss):
            raise _lost(outcome)
        permit.inferred = True
        if outcome.error is not None:
            if outcome.error.startswith(BAD_ITEM):
                raise Rejection(outcome.error)
            raise Rejection(outcome.error, HTTPStatus.INTERNAL_SERVER_ERROR)
        if not outcome.results:
            raise _lost(Loss.EXPIRED)
        version = outcome.version or handler.version
        if request.version not in ("", version):
            text = f"{handler.name!r} is changing its version; try again, or leave it out"
            raise Rejection(text, HTTPStatus.SERVICE_UNAVAILABLE)
        outputs = outputs_of(values.decode(outcome.results[0]))
        if unknown := [name for name in request.outputs if name not in outputs]:
            raise Rejection(f"there is no output {unknown[0][:128]!r}, only {', '.join(outputs)}")
        wanted = {name: outputs[name] for name in request.outputs} or outputs
        return Response(model=handler.name, version=version, id=request.id, outputs=wanted)

    def _time_left(self, permit: Permit, request: Request, left_s: float | None) -> float:
        """The nearest of the stated deadlines. Parameters count from the request's first byte."""
        spent_s = time.monotonic() - permit.began_at
        stated = [] if left_s is None else [left_s]
        for name, unit_s in _DEADLINE_UNITS_S.items():
            value = request.parameters.get(name)
            if value is None or (name, value) == ("timeout", 0):
                continue
            if isinstance(value, bool) or not (isinstance(value, int | float) and value > 0):
                raise Rejection(f"the parameter {name!r} must be a number above 0, not {value!r}")
            stated.append(min(value, _LONGEST_DEADLINE_S / unit_s) * unit_s - spent_s)
        default_s = self._server.settings.request_deadline
        return min(min(stated, default=default_s), _LONGEST_DEADLINE_S)


def _item(handler: Handler, request: Request) -> bytes:
    item = item_of(request.inputs)
    request.inputs = {}
    try:
        if handler.signature is not None:
            inputs_of(handler.signature, item)
        return values.encode(item, limits.ITEM_BYTES)
    except values.TooLarge:
        raise too_large("the request") from None
    except values.BadValue as error:
        raise Rejection(str(error)) from None


def _described(tensor: Tensor) -> dict[str, Any]:
    datatype = datatype_of(np.dtype(tensor.dtype))
    return {"name": tensor.name, "datatype": datatype, "shape": tensor.shape}


def _lost(loss: Loss) -> Rejection:
    status, text = _LOSSES[loss]
    return Rejection(text, status)
