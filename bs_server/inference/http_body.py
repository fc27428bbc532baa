"""The body of an HTTP inference request or response: JSON, and after it any binary tensors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, MsgspecError, Raw, Struct, json

from bs_server.inference.messages import (
    Array,
    Rejection,
    Request,
    Response,
    check_counts,
    check_parameters,
)
from bs_server.inference.tensors import Inputs, datatype_of, in_pieces, raw_of

JSON_LENGTH = "Inference-Header-Content-Length"
"""The header that says where the JSON ends, if binary tensors follow."""

_Parameters = dict[str, bool | int | float | str]
_ALL_BUT_PUNCTUATION = bytes(set(range(256)) - set(b"[],"))
_PIECE_BYTES = 128_000
_MOST_LISTS = 200_000


class _Input(Struct):
    name: str
    shape: list[Annotated[int, Meta(le=2**63 - 1)]]
    datatype: str
    parameters: _Parameters | None = None
    data: Raw = Raw()


class _Output(Struct):
    name: str
    parameters: _Parameters | None = None


class _Request(Struct):
    inputs: list[_Input]
    id: str | None = None
    parameters: _Parameters | None = None
    outputs: list[_Output] | None = None


_requests = json.Decoder(_Request)
_integers = json.Decoder(list[int])
_ELEMENTS: dict[str, json.Decoder[Any]] = {
    "b": json.Decoder(list[bool]),
    "i": _integers,
    "u": _integers,
    "f": json.Decoder(list[float]),
}


@dataclass(slots=True)
class BinaryOutputs:
    """Which outputs the client wants after the JSON, and not in it."""

    by_default: bool
    by_name: dict[str, bool]

    def __contains__(self, name: str) -> bool:
        return self.by_name.get(name, self.by_default)


def decode(
    model: str, version: str, body: bytearray, json_bytes: int
) -> tuple[Request, BinaryOutputs]:
    try:
        sent = _requests.decode(memoryview(body)[:json_bytes])
    except (MsgspecError, RecursionError, UnicodeError) as error:
        raise Rejection(f"this is no inference request: {error}") from None
    check_counts(sent.inputs, sent.outputs or (), sent.parameters or ())
    inputs, binary = Inputs(), memoryview(body)[json_bytes:]
    for tensor in sent.inputs:
        check_parameters(parameters := tensor.parameters or {})
        inputs.declare(tensor.name, tensor.datatype, tensor.shape)
        size = parameters.get("binary_data_size")
        if (size is None) != bool(tensor.data):
            raise inputs.fault("needs either `data` or the parameter `binary_data_size`")
        if size is None:
            _give_json(inputs, bytes(tensor.data))
        elif type(size) is int and 0 <= size <= len(binary):
            inputs.give_raw(binary[:size])
            binary = binary[size:]
        else:
            left = f"{len(binary):,} bytes are left after {JSON_LENGTH}"
            raise inputs.fault(f"has a binary_data_size of {size!r}, and {left}")
    if binary:
        raise Rejection(f"the body's last {len(binary):,} bytes belong to no input")

    general = sent.parameters or {}
    wanted = BinaryOutputs(general.get("binary_data_output") is True, {})
    for output in sent.outputs or ():
        check_parameters(parameters := output.parameters or {})
        wanted.by_name[output.name] = parameters.get("binary_data", wanted.by_default) is True
    request = Request(
        model=model,
        version=version,
        id=sent.id or "",
        inputs=inputs.arrays,
        outputs=wanted.by_name,
        parameters=general,
    )
    return request, wanted


def _give_json(inputs: Inputs, data: bytes) -> None:
    if not data.startswith(b"["):
        raise inputs.fault("needs a list as its `data`")
    try:
        inputs.give_elements((_strings if inputs.dtype.hasobject else _numbers)(inputs, data))
    except (MsgspecError, RecursionError, UnicodeError) as error:
        # The place that it names is within a piece.
        raise inputs.fault(f"has wrong data: {str(error).partition(' - at ')[0]}") from None


def _numbers(inputs: Inputs, data: bytes) -> Iterator[list[Any]]:
    """In pieces, since millions of Python's numbers at once would take ten times the memory."""
    flat = data.translate(None, b"[] \t\r\n")
    if inputs.count:
        punctuation = data.translate(None, _ALL_BUT_PUNCTUATION)
        if (given := punctuation.count(b",") + bool(flat)) != inputs.count:
            raise inputs.miscount(given)
        has_empty_list = b",," in b",%b," % flat
        if has_empty_list or punctuation not in map(_punctuation, ([given], inputs.shape)):
            raise _misnested(inputs)
    elif not flat.strip(b","):
        return
    start = 0
    while start < len(flat):
        end = comma if (comma := flat.find(b",", start + _PIECE_BYTES)) > 0 else len(flat)
        yield _ELEMENTS[inputs.dtype.kind].decode(b"[%b]" % flat[start:end])
        start = end + 1


def _punctuation(shape: list[int]) -> bytes:
    """What is left of nested lists of this shape without their elements."""
    text = b""
    for length in reversed(shape):
        text = b"[%b%b]" % ((text + b",") * (length - 1), text)
    return text


def _strings(inputs: Inputs, data: bytes) -> Iterator[list[bytes]]:
    if data.count(b"[") + data.count(b"{") > _MOST_LISTS:
        raise inputs.fault("has too many brackets for JSON; send it as binary data")
    elements = json.decode(data)
    if elements and isinstance(elements[0], list):
        for length in inputs.shape[1:]:
            if not all(isinstance(row, list) and len(row) == length for row in elements):
                raise _misnested(inputs)
            elements = [each for row in elements for each in row]
    if len(elements) != inputs.count:
        raise inputs.miscount(len(elements))
    if not all(isinstance(each, str) for each in elements):
        raise inputs.fault("is BYTES, and needs strings as its data")
    yield [each.encode() for each in elements]


def _misnested(inputs: Inputs) -> Rejection:
    return inputs.fault(f"has data that is neither flat nor nested as its shape {inputs.shape}")


def encode(response: Response, binary: BinaryOutputs) -> tuple[bytes, int | None]:
    """The body, and the length of its JSON if binary tensors follow."""
    outputs: list[dict[str, object]] = []
    raws = []
    for name, array in response.outputs.items():
        output = {"name": name, "datatype": datatype_of(array.dtype), "shape": array.shape}
        if name in binary:
            raws.append(raw_of(array))
            outputs.append(output | {"parameters": {"binary_data_size": len(raws[-1])}})
        else:
            outputs.append(output | {"data": _json_of(name, array)})
    fields = {"model_name": response.model, "model_version": response.version, "id": response.id}
    text = json.encode({key: each for key, each in fields.items() if each} | {"outputs": outputs})
    return b"".join([text, *raws]), len(text) if raws else None


def _json_of(name: str, array: Array) -> Raw:
    def unfit(what: str) -> Rejection:
        advice = 'ask for it with the parameter "binary_data": true'
        return Rejection(f"the output {name!r} holds {what}, which JSON cannot; {advice}")

    if array.dtype.hasobject:
        try:
            return Raw(json.encode([each.decode() for each in array.flat]))
        except UnicodeError:
            raise unfit("bytes that are not UTF-8") from None
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise unfit("NaN or infinity")
    pieces = (json.encode(piece.tolist())[1:-1] for piece in in_pieces(array.ravel()))
    return Raw(b"[%b]" % b",".join(pieces))
