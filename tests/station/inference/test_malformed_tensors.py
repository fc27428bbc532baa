"""Seeded properties: a good tensor comes back as it went, and a bad one is the caller's error."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from tests.station.inference.callers import (
    JSON_LENGTH,
    MESSAGES,
    grpc_call,
    grpc_infer,
    http_call,
    http_infer,
    tensor,
)

NUMBERS = {
    **{"BOOL": "?", "FP16": "<f2", "FP32": "<f4", "FP64": "<f8"},
    **{"INT8": "i1", "INT16": "<i2", "INT32": "<i4", "INT64": "<i8"},
    **{"UINT8": "u1", "UINT16": "<u2", "UINT32": "<u4", "UINT64": "<u8"},
}
SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)
ODD_LENGTHS = st.sampled_from([-1, 0, 1, 2, 3, 2**31, 2**62, 2**63 - 1, -(2**63)])
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text('[],"1a\\\ud800', max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=1), inner, max_size=1)
    ),
    max_leaves=6,
)
few = settings(max_examples=100)


@st.composite
def good_tensors(draw):
    """The description, the elements as nested lists, and their raw form."""
    datatype, shape = draw(st.sampled_from([*NUMBERS, "BYTES"])), list(draw(SHAPES))
    if datatype == "BYTES":
        shape = [length or 1 for length in shape]
        array = draw(arrays.arrays(object, shape, elements=st.text(max_size=4)))
        raw = b"".join(len(s.encode()).to_bytes(4, "little") + s.encode() for s in array.flat)
    else:
        finite = {"allow_nan": False, "allow_infinity": False}
        array = draw(arrays.arrays(NUMBERS[datatype], shape, elements=finite))
        raw = array.tobytes()
    return {"name": "x", "datatype": datatype, "shape": shape}, array, raw


def over_both(station, described, raw):
    sized = described | {"parameters": {"binary_data_size": len(raw)}}
    binary = {"binary_data_output": True}
    over_http = http_infer(station.http, "echo", sized, raw=raw, parameters=binary)
    return over_http, grpc_infer(station.channel, "echo", described, raw=[raw])


@few
@given(good_tensors())
def test_a_good_tensor_comes_back_whole_in_every_form(station, good):
    described, array, raw = good
    flat = array.ravel().tolist()
    for data in (flat, np.atleast_1d(array).tolist()):
        answer = http_infer(station.http, "echo", described | {"data": data})[1]
        assert answer.get("outputs") == [described | {"data": flat}], answer
    (_, answer, after), (_, reply) = over_both(station, described, raw)
    assert (answer["outputs"][0]["shape"], after) == (described["shape"], raw)
    assert (reply.outputs[0].shape, reply.raw_output_contents) == (described["shape"], [raw])
    if (datatype := described["datatype"].lower()) != "fp16":
        field = datatype if datatype.endswith("64") else datatype.replace("int32", "int")
        field = field.removesuffix("8").removesuffix("16") + "_contents"
        elements = [each.encode() if isinstance(each, str) else each for each in flat]
        _, reply = grpc_infer(station.channel, "echo", described | {"contents": {field: elements}})
        assert reply.raw_output_contents == [raw]


@few
@given(good_tensors(), st.data())
def test_raw_data_that_does_not_fit_its_description_is_refused(station, good, data):
    described, array, raw = good
    fault = data.draw(st.sampled_from(["longer", "shape", "datatype", *["shorter"] * bool(raw)]))
    if fault == "longer":
        raw += data.draw(st.binary(min_size=1, max_size=9))
    elif fault == "shorter":
        raw = raw[: data.draw(st.integers(0, len(raw) - 1))]
    elif fault == "shape":
        odd = st.lists(ODD_LENGTHS, max_size=40)
        described["shape"] = data.draw(odd.filter(lambda s: math.prod(s) != array.size))
    else:
        described["datatype"] = data.draw(
            st.sampled_from(["", "fp32", "BF16", "float32", "é" * 999])
        )
    (status, answer, _), (code, details) = over_both(station, described, raw)
    assert (status, code) in ((400, "INVALID_ARGUMENT"), (413, "RESOURCE_EXHAUSTED"))
    assert "the input 'x'" in details and details == answer["error"]


@few
@given(good_tensors(), st.sampled_from(["data", "shape", "datatype", "parameters"]), ANY_JSON)
def test_any_json_in_a_tensor_is_refused_or_comes_back_unchanged(station, good, field, value):
    sent = good[0] | {"data": good[1].ravel().tolist(), field: value}
    status, answer, _ = http_infer(station.http, "echo", sent)
    assert status in (200, 400, 413), answer
    if status == 200 and sent["datatype"] != "FP16":
        flat = np.array(sent["data"], object).ravel().tolist()
        assert answer["outputs"][0]["data"] == pytest.approx(flat, rel=1e-6, abs=1e-37)


@few
@given(st.data())
def test_a_request_with_bytes_changed_never_fails_the_station(station, data):
    def spoiled(body):
        at = data.draw(st.integers(0, len(body)))
        return (
            body[:at] + data.draw(st.binary(max_size=3)) + body[at + data.draw(st.integers(0, 3)) :]
        )

    described = {"name": "x", "datatype": "BYTES", "shape": [1]}
    head = json.dumps({"inputs": [described | {"parameters": {"binary_data_size": 5}}]}).encode()
    length = {JSON_LENGTH: data.draw(st.sampled_from([str(len(head))] * 5 + ["-1", "x", "999"]))}
    body = spoiled(head + b"\1\0\0\0a")
    assert http_call(station.http, "/v2/models/echo/infer", body, length)[0] in (200, 400, 413)
    listed = described | {"contents": {"bytes_contents": [b"a"]}}
    message = MESSAGES["inference.ModelInferRequest"](model_name="echo", inputs=[listed])
    code, _ = grpc_call(station.channel, "ModelInfer", spoiled(message.SerializeToString()))
    assert code in ("OK", "INVALID_ARGUMENT", "NOT_FOUND", "RESOURCE_EXHAUSTED")
    assert "Traceback" not in station.log


@pytest.mark.parametrize(
    ("datatype", "shape", "data", "named"),
    [
        ("UINT8", [1], [256], "a number that UINT8 cannot"),
        ("UINT64", [1], [-1], "a number that UINT64 cannot"),
        ("FP32", [1], [1e39], "a number that FP32 cannot"),
        ("INT32", [1], [1.5], "Expected `int`, got `float`"),
        ("FP32", [1], ["1"], "Expected `float`, got `str`"),
        ("FP32", [1], [None], "Expected `float`, got `null`"),
        ("FP32", [2, 3], [[1, 2], [3, 4], [5, 6]], "nested as its shape [2, 3]"),
        ("FP32", [2, 1], [[1], []], "nested as its shape [2, 1]"),
        ("FP32", [1], [], "needs 1 elements, not 0"),
        ("FP32", [0], [1], "needs 0 elements, not 1"),
        ("BYTES", [2, 1], [["a", "b"]], "nested as its shape [2, 1]"),
        ("BYTES", [1], [1], "needs strings"),
        ("BYTES", [10**9, 0], [], "too large"),
    ],
)
def test_json_is_never_bent_to_fit(station, datatype, shape, data, named):
    status, answer, _ = http_infer(station.http, "echo", tensor("x", datatype, shape, data))
    assert status in (400, 413) and named in answer["error"]


def test_protobuf_contents_are_never_bent_to_fit(station):
    def error(datatype, raw=(), copies=1, **contents):
        described = {"name": "x", "datatype": datatype, "shape": [1], "contents": contents}
        code, details = grpc_infer(station.channel, "echo", *[described] * copies, raw=raw)
        assert code == "INVALID_ARGUMENT"
        return details

    assert "a number that INT8 cannot" in error("INT8", int_contents=[128])
    assert "in fp32_contents alone" in error("FP32", fp64_contents=[1])
    assert "in raw_input_contents alone" in error("FP16", fp32_contents=[1])
    assert "in raw_input_contents alone" in error("INT8", [b"\1"], int_contents=[1])
    assert "neither 0 nor 1" in error("BOOL", [b"\2"])
    assert "2 inputs come with 1" in error("INT8", [b"\1"], copies=2)
    assert "at most 1,000 inputs" in error("INT8", copies=1001)
    assert "given twice" in error("INT8", [b"\1", b"\1"], copies=2)
