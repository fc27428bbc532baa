"""An ONNX file under ONNX Runtime, as a function of a list of items."""

import logging
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.work.handlers import Signature, Tensor
from whittle_common.work.signatures import Inputs, inputs_of
from whittle_common.work.values import BadValue

log = logging.getLogger("whittle_edge.workers")

_DTYPES = {
    "tensor(float)": "float32",
    "tensor(double)": "float64",
    "tensor(string)": "object",
    **{f"tensor({name})": name for name in ("bool", "float16")},
    **{f"tensor({u}int{bits})": f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)},
}
_GPU, _CPU = "CUDAExecutionProvider", "CPUExecutionProvider"
_TRIAL_LENGTHS = (16, 64, 224)
"""For the free axes of a trial's items. The first that the model takes is used."""


class OnnxModel:
    """Takes dicts of named arrays and gives the same. Items of one shape share a run."""

    def __init__(self, file: Path, threads: int) -> None:
        self._session = _session(file, threads)
        inputs, outputs = self._session.get_inputs(), self._session.get_outputs()
        if odd := [each for each in inputs if each.type not in _DTYPES]:
            text = f"its input {odd[0].name!r} is a {odd[0].type}, which no item can hold"
            raise InputError(f"{file}: {text}")
        self.signature = Signature(tuple(map(_tensor, inputs)), tuple(map(_tensor, outputs)))
        self._names = [each.name for each in outputs]
        self.has_batch_axis = self._keeps_rows_apart()
        leading = {1, *(each.shape[0] for each in inputs if each.shape)} - {None}
        self._by_row = {
            each.name
            for each in outputs
            if self.has_batch_axis or (each.shape and each.shape[0] in leading)
        }
        """The outputs whose first axis is the inputs' first."""

    def __call__(self, items: list[Any]) -> list[dict[str, Any]]:
        checked = [inputs_of(self.signature, item) for item in items]
        alike: dict[object, list[int]] = defaultdict(list)
        for place, inputs in enumerate(checked):
            arrays = inputs.arrays.values()
            # One input may be broadcast over another's rows, and that item must run alone.
            can_share = self.has_batch_axis and len({len(array) for array in arrays}) == 1
            alike[tuple(array.shape[1:] for array in arrays) if can_share else place].append(place)
        results: dict[int, dict[str, Any]] = {}
        for places in alike.values():
            outputs = self._run_together([checked[place] for place in places])
            results.update(zip(places, outputs, strict=True))
        return [self._result(results[place], each.is_bare) for place, each in enumerate(checked)]

    def _run(self, arrays: dict[str, Any]) -> dict[str, Any]:
        try:
            return dict(zip(self._names, self._session.run(None, arrays), strict=True))
        except Exception as error:
            if "Failed to allocate" in str(error) or "bad_alloc" in str(error):
                raise MemoryError(str(error)) from None
            if type(error).__name__ == "InvalidArgument":
                raise BadValue(str(error)) from None
            raise

    def _run_together(self, group: list[Inputs]) -> list[dict[str, Any]]:
        if len(group) == 1:
            return [self._run(group[0].arrays)]
        names = list(group[0].arrays)
        outputs = self._run({n: np.concatenate([each.arrays[n] for each in group]) for n in names})
        ends = np.cumsum([len(each.arrays[names[0]]) for each in group])
        if any(len(output) != ends[-1] for output in outputs.values()):
            raise ValueError("the model did not give one row for each row that it was given")
        return [
            {name: output[first:end] for name, output in outputs.items()}
            for first, end in zip([0, *ends[:-1]], ends, strict=True)
        ]

    def _result(self, outputs: dict[str, Any], is_bare: bool) -> dict[str, Any]:
        for name, output in outputs.items():
            if is_bare and name in self._by_row and len(output) == 1:
                output = output[0] if isinstance(output, list) else output[0, ...]
            outputs[name] = output.tolist() if getattr(output, "dtype", 0) == "O" else output
        return outputs

    def _keeps_rows_apart(self) -> bool:
        """A free first axis may be time, or be summed over, so two items are tried both ways."""
        tensors = self.signature.inputs
        if not tensors or any(tensor.shape[:1] != (-1,) for tensor in tensors):
            return False
        random = np.random.default_rng(0)
        for length in _TRIAL_LENGTHS:
            pair = [
                Inputs({t.name: _sample(t, length, random) for t in tensors}, is_bare=False)
                for _ in range(2)
            ]
            try:
                apart, together = [self._run(p.arrays) for p in pair], self._run_together(pair)
            except Exception:
                continue
            return all(
                _agree(alone[name], shared[name])
                for alone, shared in zip(apart, together, strict=True)
                for name in self._names
            )
        return False


def _session(file: Path, threads: int) -> Any:
    try:
        import onnxruntime  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise InputError("--models needs the extra: pip install 'whittle-edge[onnx]'") from None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Spinning would take the cores of the station and of other workers.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # Errors reach their callers, and one of those could flood the log.
    options.log_severity_level = 4
    providers = [name for name in (_GPU, _CPU) if name in onnxruntime.get_available_providers()]
    try:
        session = onnxruntime.InferenceSession(str(file), options, providers)
    except Exception as error:
        raise InputError(f"{file} cannot be loaded: {' '.join(str(error).split())}") from None
    gpu = os.environ.get("CUDA_VISIBLE_DEVICES", "")
    if gpu not in ("", "-1") and _GPU not in session.get_providers():
        log.warning("%s runs on the CPU, not on GPU %s: is onnxruntime-gpu installed?", file, gpu)
    return session


def _tensor(declared: Any) -> Tensor:
    if declared.type not in _DTYPES:
        # Such as the list of dicts that a classifier from scikit-learn gives.
        return Tensor(declared.name, "object", (-1,))
    shape = tuple(size if isinstance(size, int) and size >= 0 else -1 for size in declared.shape)
    return Tensor(declared.name, _DTYPES[declared.type], shape)


def _sample(tensor: Tensor, length: int, random: np.random.Generator) -> Any:
    """One row. Whole numbers are 0 or 1, which suits an index, a token and a mask."""
    shape = (1, *(length if size < 0 else size for size in tensor.shape[1:]))
    if tensor.dtype == "object":
        return random.choice(["one", "two"], shape).astype(object)
    if tensor.dtype.startswith("float"):
        return random.random(shape).astype(tensor.dtype)
    return random.integers(256 if tensor.dtype == "uint8" else 2, size=shape).astype(tensor.dtype)


def _agree(alone: Any, shared: Any) -> bool:
    """Kernels round differently at different sizes."""
    alone, shared = np.asarray(alone), np.asarray(shared)
    if alone.dtype.kind != "f" or alone.shape != shared.shape:
        return np.array_equal(alone, shared)
    rounding = 1e-2 if alone.dtype == np.float16 else 1e-3
    scale = float(np.abs(alone).max(initial=0))
    return bool(np.isfinite(scale)) and np.allclose(alone, shared, rtol=0, atol=rounding * scale)
