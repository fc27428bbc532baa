"""ONNX files as handlers: what they take, what they give, and when items share a run."""

import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bs_server.workers.choice import handlers_of
from bs_server.workers.settings import WorkerSettings
from tests.station.workers.onnx_files import write_model, write_scaler
from tests.station.workers.pools import ask, run
from tests.support import ROOT, write
from whittle_common.base.errors import InputError, RunError
from whittle_common.work import values
from whittle_common.work.handlers import Signature, Tensor
from whittle_common.work.models import model_files, model_version
from whittle_common.work.onnx_model import OnnxModel
from whittle_common.work.signatures import inputs_of

ROW = np.float32([1, 2, 3])
TWO_INPUTS = """(float[N,T] x, int64[N] n) => (float[N,T] y, float[N] top) {
    y = Softmax<axis=1>(x)  f = Cast<to=1>(n)
    m = ReduceMax<axes=[1], keepdims=0>(x)  top = Add(m, f)
}"""


@pytest.fixture
def model(tmp_path):
    return lambda graph: OnnxModel(write_model(tmp_path / "it.onnx", graph), threads=1)


def test_each_item_of_a_batch_gets_what_onnx_runtime_gives_it_alone(model, tmp_path):
    ours, theirs = model(TWO_INPUTS), onnxruntime.InferenceSession(tmp_path / "it.onnx")
    assert ours.has_batch_axis and ours.signature == Signature(
        (Tensor("x", "float32", (-1, -1)), Tensor("n", "int64", (-1,))),
        (Tensor("y", "float32", (-1, -1)), Tensor("top", "float32", (-1,))),
    )

    @settings(max_examples=50, derandomize=True, deadline=None, database=None)
    @given(st.lists(st.tuples(st.none() | st.integers(1, 3), st.integers(1, 3)), max_size=8))
    def check(shapes):
        random, items, expected = np.random.default_rng(0), [], []
        for rows, length in shapes:
            x, n = random.random((rows or 1, length), "f"), random.integers(9, size=rows or 1)
            y, top = theirs.run(None, {"x": x, "n": n})
            items.append({"x": x, "n": n} if rows else {"n": int(n[0]), "x": x[0]})
            expected.append({"y": y, "top": top} if rows else {"y": y[0], "top": top[0]})
        for result, wanted in zip(ours(items), expected, strict=True):
            for name in ("y", "top"):
                got, own = result[name], wanted[name]
                assert (got.shape, got.dtype) == (own.shape, own.dtype)
                np.testing.assert_allclose(got, own, rtol=1e-6)

    check()


def test_items_of_one_shape_share_a_run(model, monkeypatch):
    ours, rows = model("(float[N,T] x) => (float[N,T] y) { y = Neg(x) }"), []
    run_once = ours._run
    monkeypatch.setattr(ours, "_run", lambda given: rows.append(len(given["x"])) or run_once(given))
    ours([ROW, ROW[:2], ROW[None], np.stack([ROW, ROW])])
    assert rows == [4, 1]


@pytest.mark.parametrize(
    "graph",
    [
        "(float[N,3] x) => (float[N,3] y) { y = Softmax<axis=0>(x) }",
        "(float[N,3] x) => (float[N,3] y) <int64 a = {0}> { y = CumSum(x, a) }",
        "(float[N,3] x) => (float[1,3] y) { y = ReduceMean<axes=[0]>(x) }",
        "(float[1,3] x) => (float[1,3] y) { y = Neg(x) }",
    ],
)
def test_a_model_that_mixes_its_rows_never_sees_two_items_at_once(model, graph):
    ours, items = model(graph), [ROW, 2 * ROW]
    assert not ours.has_batch_axis
    np.testing.assert_equal(ours(items), [ours([item])[0] for item in items])
    assert ours(items)[0]["y"].shape == (3,)


def test_text_and_a_classifiers_list_of_dicts_can_be_sent(model):
    echo = model("(string[N] x) => (string[N] y) { y = Identity(x) }")
    assert echo([["é", "é".encode()], "b"]) == [{"y": ["é", "é"]}, {"y": "b"}]
    scores = model(
        "(float[N,3] x) => (seq(map(int64,float)) y) "
        "{ y = ai.onnx.ml.ZipMap<classlabels_int64s=[7,8,9]>(x) }"
    )
    by_class = {7: 1, 8: 2, 9: 3}
    results = values.decode(values.encode(scores([ROW[None], 2 * ROW[None]])))
    assert results[0] == {"y": [by_class]} and results[1]["y"][0][9] == 6


IMAGE = Signature((Tensor("image", "uint8", (-1, 2, 3)),), ())


@pytest.mark.parametrize(
    ("item", "got"),
    [
        (np.zeros((3, 2), "u1"), r"uint8 \[3, 2\]"),
        (np.zeros((1, 1, 2, 3), "u1"), r"uint8 \[1, 1, 2, 3\]"),
        (np.zeros((2, 3)), r"float64 \[2, 3\]"),
        ({"imgae": np.zeros((2, 3), "u1")}, r"\['imgae'\]"),
        ({"image": np.zeros((2, 3), "u1"), "more": 1}, r"\['image', 'more'\]"),
        ([[1, 2, 3], [4, 5, 256]], "this list"),
        ([[1, 2, 3], [4, 5, 0.5]], "this list"),
        ([[1, 2, 3], [4]], "this list"),
        (b"\xff\xd8 a JPEG", "this bytes"),
        (None, "this NoneType"),
    ],
)
def test_a_wrong_item_is_told_what_was_expected(item, got):
    with pytest.raises(values.BadValue, match=rf"'image'.* uint8 \[any, 2, 3\]}}?, not {got}$"):
        inputs_of(IMAGE, item)


def test_lists_and_the_other_byte_order_take_the_models_type():
    signature = Signature((Tensor("x", "float32", (3,)),), ())
    for item in ([1, 2, 3.0], ROW.astype(">f4")):
        np.testing.assert_array_equal(inputs_of(signature, item).arrays["x"], ROW, strict=True)


async def test_the_workers_report_their_models_beside_the_handlers(
    started, address, offered, tmp_path
):
    write_scaler(tmp_path / "double.onnx", 2)
    pool = await started(address, models=tmp_path, model_batch=4)
    double = offered["double"]
    assert double.signature.inputs == (Tensor("x", "float32", (-1, 3)),) and double.batch == 4
    assert "obey" in offered and offered["obey"].version not in ("", double.version)
    result, version = await ask(pool, "double", ROW)
    assert result["y"].tolist() == [2, 4, 6] and version == double.version
    outcome = await run(pool, *map(values.encode, (ROW, ROW[:2])), handler="double", encoded=True)
    assert len(outcome.results) == 1
    assert outcome.error == "bad item: the input 'x' must be float32 [any, 3], not float32 [2]"


def test_the_station_opens_no_model(tmp_path):
    write(tmp_path / "huge.onnx", "never read")
    code = """import sys; from bs_server.workers.choice import *
print(*handlers_of(WorkerSettings(models=sys.argv[1])), "onnxruntime" in sys.modules)"""
    said = subprocess.check_output([sys.executable, "-c", code, tmp_path], cwd=ROOT, text=True)
    assert said.split() == ["huge", "False"]


async def test_mistakes_with_the_folder_are_named(make, tmp_path):
    for folder, cause in [(tmp_path / "typo", "No such file"), (tmp_path, "no file NAME.onnx")]:
        with pytest.raises(InputError, match=cause):
            handlers_of(WorkerSettings(models=folder))
    write(tmp_path / "._obey.onnx", "what macOS leaves in an archive")
    pointer = write(tmp_path / "net.ONNX", "version https://git-lfs.github.com/spec/v1")
    assert model_files(str(tmp_path)) == model_files(str(pointer)) == {"net": pointer}
    with pytest.raises((InputError, RunError), match=r"net\.ONNX cannot be loaded: .*rotobuf"):
        await make(None, module=None, models=tmp_path).start()
    with pytest.raises(InputError, match=r"both --handlers and .* a handler 'obey'"):
        await make(None, models=write_scaler(tmp_path / "obey.onnx", 1)).start()


def test_weights_beside_the_file_count_in_its_version(tmp_path):
    file = write_scaler(tmp_path / "net.onnx", 1)
    graph = onnx.load(file)
    graph.graph.initializer[0].CopyFrom(onnx.numpy_helper.from_array(np.float32([2] * 3), "k"))
    onnx.save(graph, file, save_as_external_data=True, location="net.onnx.data", size_threshold=0)
    before = model_version(file)
    (tmp_path / "net.onnx.data").write_bytes(np.float32([5] * 3).tobytes())
    assert model_version(file) != before
    assert OnnxModel(file, 1)([ROW])[0]["y"].tolist() == [5, 10, 15]
