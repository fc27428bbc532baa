"""Items and results come back as they went, and what is malformed or too large is refused."""

import collections
import contextlib
import datetime
import enum
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from msgspec import msgpack

from whittle_common.base import limits
from whittle_common.work.values import BadValue, TooLarge, decode, encode

SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(allow_nan=False)
    | st.text()
    | st.binary()
)
NUMBERS = st.sampled_from(["?", "u1", "<i2", ">i4", "<u8", "<f2", "<f4", ">f8", "<c16"])


def array_on_the_wire(dtype, shape, content, code=1):
    return msgpack.encode(msgpack.Ext(code, msgpack.encode((dtype, shape, content))))


@contextlib.contextmanager
def allocating_less_than(most_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()


@given(st.recursive(SCALARS, lambda s: st.lists(s) | st.dictionaries(SCALARS, s), max_leaves=8))
def test_plain_values_keep_their_types(value):
    assert repr(decode(encode(value))) == repr(value)


@given(arrays.arrays(NUMBERS, arrays.array_shapes(min_dims=0, min_side=0)), st.booleans())
def test_arrays_keep_their_shape_and_every_bit_and_can_be_written_to(array, transposed):
    array = array.T if transposed else array
    back = decode(encode({"frame": [array]}))["frame"][0]
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())
    assert back.flags.writeable and back.flags.aligned


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ((1, (2,)), [1, [2]]),
        (bytearray(b"a"), b"a"),
        (memoryview(b"abcd")[::2], b"ac"),
        (np.float32(0.5), 0.5),
        ({np.int64(3): np.True_}, {3: True}),
        (np.array(["cat"])[0], "cat"),
        (collections.Counter("aa"), {"a": 2}),
    ],
)
def test_near_relatives_become_the_plain_kind(value, expected):
    assert repr(decode(encode(value))) == repr(expected)


def holding_itself():
    (value := []).append(value)
    return value


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({1, 2}, "a set"),
        ([datetime.date(2020, 1, 1)], "a date"),
        (len, "a builtin_function"),
        (enum.StrEnum("Colour", "RED").RED, "a Colour"),
        (type("Tensor", (), {"__array__": None})(), "a Tensor.*try numpy.asarray"),
        ({(1, 2): 3}, "tuple as a key"),
        (np.array([{}]), "array of object"),
        (np.array(["cat"]), "tolist"),
        (np.zeros(1, "i4,f4"), "not of numbers"),
        (np.ma.array([1], mask=True), "MaskedArray"),
        (np.datetime64("2020-01-01"), "datetime64"),
        (np.timedelta64(1, "s"), "timedelta64"),
        (2**64, "64"),
        ("\ud800", "surrogate"),
        (holding_itself(), "holds itself"),
    ],
    ids=lambda value: value if type(value) is str and value.isascii() else "",
)
def test_what_would_come_back_as_something_else_is_refused_by_name(value, cause):
    with pytest.raises(BadValue, match=cause):
        encode(value)


@pytest.mark.parametrize(
    ("shape", "dtype"), [((1080, 1920, 3), "u1"), ((1080, 1920, 3), "f4"), ((2160, 3840, 3), "u1")]
)
def test_a_raw_frame_fits(shape, dtype):
    frame = np.ones(shape, dtype)
    assert len(encode(frame, limits.ITEM_BYTES)) < frame.nbytes + 40


def test_the_limit_is_exact():
    size = len(encode(bytes(1000)))
    assert len(encode(bytes(1000), size)) == size
    with pytest.raises(TooLarge, match=f"{size:,} bytes, and the limit is {size - 1:,}"):
        encode(bytes(1000), size - 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.broadcast_to(0.0, (10**6, 10**6)),
        lambda: [np.zeros(400_000, "u1")] * 100,
        lambda: [bytes(400_000)] * 100,
        lambda: ["x" * 400_000] * 100,
        lambda: memoryview(np.zeros(40_000_000, "u1")),
    ],
)
def test_too_much_is_refused_before_it_is_copied(make):
    value = make()
    with allocating_less_than(3_000_000), pytest.raises(TooLarge):
        encode(value, 1_000_000)


@pytest.mark.parametrize(
    "data",
    [
        array_on_the_wire("<f8", [10**6, 10**6], b"12345678"),
        array_on_the_wire("<f8", [10**8], b""),
        array_on_the_wire("|u1", [2**32, 2**32], b""),
        array_on_the_wire("|u1", [0, 2**63], b""),
        array_on_the_wire("|u1", [-1], b"abc"),
        array_on_the_wire("|u1", [1] * 65, b"a"),
        array_on_the_wire("|u1", [2], b"abc"),
        array_on_the_wire("|u1", [1.0], b"a"),
        array_on_the_wire("|O8", [1], b"12345678"),
        array_on_the_wire("<f3", [1], b"abc"),
        array_on_the_wire("(99999999,)f8", [1], b""),
        array_on_the_wire("|u1", [1], b"a", code=2),
        b"\xdd\x7f\xff\xff\xff",
        b"\xdf\x7f\xff\xff\xff",
        b"\xc6\x7f\xff\xff\xff",
        (b"\xdc\xff\xff" * 200) + b"\xc0" * 65_535,
        b"\x91" * 100_000,
        b"\x81\x80\x01",
        b"\xa1\xff",
        b"\x01\x01",
        b"",
        pickle.dumps([1]),
    ],
    ids=range(22),
)
def test_a_malformed_value_is_refused_before_anything_is_allocated_for_it(data):
    with allocating_less_than(3_000_000), pytest.raises(BadValue, match="malformed"):
        decode(data)


@given(st.integers(0, 10**6), st.integers(0, 255), st.booleans())
def test_a_damaged_value_decodes_or_is_refused_and_nothing_else(place, byte, cut):
    data = bytearray(encode({"a": [np.eye(2, dtype="u1"), "text", 1.5], "b": b"raw"}))
    data[place % len(data)] = byte
    with contextlib.suppress(BadValue):
        decode(bytes(data[: place % len(data) + 1] if cut else data))
