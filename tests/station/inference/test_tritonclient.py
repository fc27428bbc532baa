"""The real tritonclient. It needs protobuf 6, so these run under `make test-lowest`."""

import numpy as np
import pytest

from tests.station.inference.callers import MESSAGES
from tests.support import execute

utils = pytest.importorskip("tritonclient.utils")

BESIDE_US = """
import importlib, sys
for name in sys.argv[2:]:
    importlib.import_module(name)
import numpy as np, tritonclient.grpc as triton, whittle_edge

x = np.ones((1, 3), np.float32)
given = triton.InferInput("x", [1, 3], "FP32").set_data_from_numpy(x)
print(triton.InferenceServerClient(sys.argv[1]).infer("triple", [given]).as_numpy("y"))
with whittle_edge.Agent(sys.argv[1]) as agent:
    print(agent.submit_blocking("triple", [{"x": x}], deadline_s=60).results[0]["y"])
"""


@pytest.fixture(params=["grpc", "http"])
def triton(request):
    return pytest.importorskip(f"tritonclient.{request.param}")


@pytest.fixture
def client(triton, station):
    address = station.http if triton.__name__.endswith("http") else station.address
    with triton.InferenceServerClient(address) as client:
        yield client


def inputs_of(triton, arrays, **options):
    return [
        triton.InferInput(
            name, each.shape, utils.np_to_triton_dtype(each.dtype)
        ).set_data_from_numpy(each, **options)
        for name, each in arrays.items()
    ]


def test_health_and_metadata(triton, client):
    as_json = {"as_json": True} if triton.__name__.endswith("grpc") else {}
    assert client.is_server_live() and client.is_server_ready()
    assert client.is_model_ready("triple") and not client.is_model_ready("quadruple")
    assert client.get_server_metadata(**as_json)["name"] == "whittle-edge"
    (x,) = client.get_model_metadata("triple", **as_json)["inputs"]
    assert (x["name"], x["datatype"], list(map(int, x["shape"]))) == ("x", "FP32", [-1, 3])


def test_every_datatype_comes_back_as_it_went(triton, client):
    kinds = ["?", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]
    sent = {kind: np.arange(6).reshape(2, 3).astype(kind) for kind in kinds}
    sent["bytes"] = np.array([[b"", b"caf\xc3\xa9"]], object)
    results = [client.infer("echo", inputs_of(triton, sent), request_id="1", timeout=60_000_000)]
    if triton.__name__.endswith("http"):
        packed = {"request_compression_algorithm": "gzip"}
        results.append(client.infer("echo", inputs_of(triton, sent), **packed))
    else:
        results.append(client.infer("echo", inputs_of(triton, sent), compression_algorithm="gzip"))
    for result in results:
        for name, array in sent.items():
            np.testing.assert_array_equal(result.as_numpy(name), array, strict=True)


def test_json_tensors_and_chosen_outputs(station):
    import tritonclient.http as triton

    sent = {"a": np.array([0.1, 2], "f4"), "b": np.array([7]), "c": np.array([True])}
    outputs = [
        triton.InferRequestedOutput("a", binary_data=False),
        triton.InferRequestedOutput("c"),
    ]
    with triton.InferenceServerClient(station.http) as client:
        result = client.infer("echo", inputs_of(triton, sent, binary_data=False), outputs=outputs)
    assert "data" in result.get_output("a") and result.as_numpy("b") is None
    for name in "ac":
        np.testing.assert_array_equal(result.as_numpy(name), sent[name], strict=True)


def test_errors_arrive_with_their_status_and_text(triton, client):
    good, wrong = (inputs_of(triton, {"x": np.ones((1, n), "f4")}) for n in (3, 4))
    with pytest.raises(utils.InferenceServerException, match=r"(400|INVALID_A).*\[any, 3\]"):
        client.infer("triple", wrong)
    with pytest.raises(utils.InferenceServerException, match=r"(504|DEADLINE_EXC).*deadline"):
        client.infer("triple", good, timeout=1)


def test_our_messages_have_the_names_numbers_and_types_of_its_own():
    from tritonclient.grpc.service_pb2 import DESCRIPTOR

    def fields(message):
        return {(field.name, field.number, field.type) for field in message.fields}

    for ours in (kind.DESCRIPTOR for kind in MESSAGES.values()):
        for message in (ours, *ours.nested_types):
            assert fields(message) <= fields(
                DESCRIPTOR.pool.FindMessageTypeByName(message.full_name)
            )


@pytest.mark.parametrize("order", [1, -1])
def test_it_shares_a_process_with_an_agent_and_a_station(station, order):
    modules = ["tritonclient.grpc", "bs_server.server"][::order]
    done = execute("python", "-c", BESIDE_US, station.address, *modules)
    assert done.stdout == "[[3. 3. 3.]]\n" * 2, done.stderr
