"""Health, metadata and inference over both transports, against a real station."""

import asyncio
import gzip
import http.client
import json
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from tests.station.inference.callers import (
    HANDLERS,
    MESSAGES,
    SERVICE,
    channel_to,
    grpc_call,
    grpc_infer,
    http_call,
    http_infer,
    start,
    tensor,
    text,
)
from tests.support import execute, wait_for
from whittle_edge import Agent

X = tensor("x", "FP32", [2, 3], [[1, 2, 3], [4, 5, 6.5]])
RAW_X = {"name": "x", "datatype": "FP32", "shape": [2, 3]}
X_BYTES = np.array(X["data"], "<f4").tobytes()
TRIPLED = [3, 6, 9, 12, 15, 19.5]


def test_health_and_metadata_agree_over_both_transports(station):
    def get(path):
        return http_call(station.http, path)[:2]

    assert get("/v2/health/live") == (200, {"live": True})
    assert get("/v2/health/ready") == (200, {"ready": True})
    assert get("/v2/models/triple/ready") == (200, {"name": "triple", "ready": True})
    assert get("/v2") == get("/v2/")
    assert get("/v2")[1]["extensions"] == ["binary_tensor_data"]
    model = get("/v2/models/triple")[1]
    assert model["inputs"] == [{"name": "x", "datatype": "FP32", "shape": [-1, 3]}]
    assert model["outputs"] == [{"name": "y", "datatype": "FP32", "shape": [-1, 3]}]
    (version,) = model["versions"]
    assert get(f"/v2/models/triple/versions/{version}") == (200, model)
    assert get("/v2/models/triple/versions/1/ready")[0] == 404
    assert get("/v2/models/echo")[1]["inputs"] == []
    assert get("/v2/models/triple/infer")[0] == 405
    assert get("/predict")[0] == 404

    def call(method, **fields):
        return grpc_call(station.channel, method, **fields)[1]

    assert call("ServerLive").live and call("ServerReady").ready
    assert call("ServerMetadata").version == get("/v2")[1]["version"]
    assert call("ModelReady", name="triple", version=version).ready
    assert not call("ModelReady", name="quadruple").ready
    described = call("ModelMetadata", name="triple")
    assert (described.versions, described.inputs[0].shape) == ([version], [-1, 3])


def test_reflection_describes_the_protocol_beside_our_own(station):
    database = ProtoReflectionDescriptorDatabase(station.channel)
    assert SERVICE in database.get_services()
    pool = DescriptorPool(database)
    assert all(pool.FindServiceByName(name).methods for name in database.get_services())


def test_a_model_answers_json_binary_and_protobuf_alike(station):
    (version,) = http_call(station.http, "/v2/models/triple")[1]["versions"]
    status, answer, _ = http_infer(station.http, "triple", X, id="7")
    outputs = [tensor("y", "FP32", [2, 3], TRIPLED)]
    assert status == 200
    assert answer == {
        "model_name": "triple",
        "model_version": version,
        "id": "7",
        "outputs": outputs,
    }

    sized = RAW_X | {"parameters": {"binary_data_size": 24}}
    asked = [{"name": "y", "parameters": {"binary_data": True}}]
    raw = http_infer(station.http, "triple", sized, raw=X_BYTES, outputs=asked)[2]
    assert np.frombuffer(raw, "<f4").tolist() == TRIPLED

    listed = RAW_X | {"contents": {"fp32_contents": [1, 2, 3, 4, 5, 6.5]}}
    for _, reply in (
        grpc_infer(station.channel, "triple", listed, id="7"),
        grpc_infer(station.channel, "triple", RAW_X, raw=[X_BYTES], id="7"),
    ):
        assert (reply.id, reply.model_version, reply.raw_output_contents) == ("7", version, [raw])
    counted = station.metrics()
    assert counted["inference_requests_total:200:grpc"] >= 2
    assert counted["inference_requests_total:200:http"] >= 2


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_curl_sends_a_large_body_with_its_own_headers(station, tmp_path):
    """It calls the body a form, and waits for a 100 Continue."""
    x = np.random.default_rng(0).random((40_000, 3), "f4")
    body = {"inputs": [tensor("x", "FP32", x.shape, x.tolist())]}
    (tmp_path / "body.json").write_text(json.dumps(body, indent=1))
    url = f"http://{station.http}/v2/models/triple/infer"
    command = ["curl", "-sv", "--noproxy", "*", "-d", "@body.json", url]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "100 Continue" in done.stderr
    assert json.loads(done.stdout)["outputs"][0]["data"] == (3 * x).ravel().tolist()


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"name": "z"}, "'x': float32 [any, 3]"),
        ({"shape": [3, 2]}, "must be float32 [any, 3], not float32 [3, 2]"),
        ({"datatype": "INT32"}, "must be float32 [any, 3], not int32 [2, 3]"),
    ],
)
def test_a_tensor_that_the_model_does_not_take_is_the_callers_error(station, wrong, named):
    status, answer, _ = http_infer(station.http, "triple", RAW_X | wrong | {"data": [0] * 6})
    assert status == 400 and named in answer["error"]
    reply = grpc_infer(station.channel, "triple", RAW_X | wrong, raw=[X_BYTES])
    assert reply == ("INVALID_ARGUMENT", answer["error"])


@pytest.mark.parametrize(
    ("model", "fields", "status", "named"),
    [
        ("tripel", {}, 404, "this station has"),
        ("triple/versions/1", {}, 404, "leave it out"),
        ("triple", {"outputs": [{"name": "z"}]}, 400, "no output 'z', only y"),
        ("triple", {"outputs": [{"name": "y", "parameters": {"classification": 5}}]}, 400, "class"),
        ("triple", {"parameters": {"deadline_ms": "soon"}}, 400, "number above 0"),
        ("triple", {"parameters": {"deadline_ms": -1}}, 400, "number above 0"),
        ("triple", {"parameters": {"deadline_ms": 1e-6}}, 504, "deadline"),
        ("triple", {"parameters": {"deadline_ms": 10**30, "timeout": 1}}, 504, "deadline"),
        ("result", {}, 500, "KeyError"),
    ],
)
def test_an_error_names_its_cause(station, model, fields, status, named):
    got, answer, _ = http_infer(station.http, model, X, **fields)
    assert (got, named in answer["error"]) == (status, True), answer


def test_what_a_python_handler_returns_becomes_tensors_or_a_clear_error(station):
    def result(kind, **fields):
        status, answer, raw = http_infer(station.http, "result", text("kind", kind), **fields)
        return raw or answer.get("outputs") or (status, answer["error"])

    assert result("array") == [tensor("output", "INT16", [3, 2], [0, 3, 1, 4, 2, 5])]
    assert result("plain") == [
        tensor("label", "BYTES", [], ["Straße"]),
        tensor("score", "FP64", [], [0.5]),
        tensor("boxes", "INT64", [2, 2], [1, 2, 3, 4]),
        tensor("none", "FP64", [0], []),
    ]
    assert result("plain", outputs=[{"name": "score"}]) == [tensor("score", "FP64", [], [0.5])]
    binary = {"parameters": {"binary_data_output": True}}
    assert result("array", **binary) == np.array([0, 3, 1, 4, 2, 5], "<i2").tobytes()
    assert result("zeros", **binary) == b"\2\0\0\0a\0\1\0\0\0\xff"
    assert result("infinite", **binary) == np.array(-np.inf, "<f4").tobytes()
    for kind in ("zeros", "infinite"):
        assert result(kind)[0] == 400 and "binary_data" in result(kind)[1]
    for kind in ("ragged", "mixed", "nothing"):
        assert result(kind)[0] == 500 and "is no tensor" in result(kind)[1]


def test_a_raw_4k_frame_passes_and_more_than_an_item_does_not(station):
    frame = {"name": "frame", "datatype": "UINT8", "shape": [2160, 3840, 3]}
    pixels = np.random.default_rng(0).bytes(2160 * 3840 * 3)
    sized = frame | {"parameters": {"binary_data_size": len(pixels)}}
    binary = {"binary_data_output": True}
    assert http_infer(station.http, "echo", sized, raw=pixels, parameters=binary)[2] == pixels
    assert grpc_infer(station.channel, "echo", frame, raw=[pixels])[1].raw_output_contents == [
        pixels
    ]

    for size in (32_000_001, 34_000_000):
        over, zeros = frame | {"shape": [size]}, bytes(size)
        assert grpc_infer(station.channel, "echo", over, raw=[zeros])[0] == "RESOURCE_EXHAUSTED"
        sized = over | {"parameters": {"binary_data_size": size}}
        assert http_infer(station.http, "echo", sized, raw=zeros)[0] == 413


def test_a_compressed_body_is_measured_as_it_unpacks(station):
    def send(body):
        return http_call(
            station.http, "/v2/models/triple/infer", body, {"Content-Encoding": "gzip"}
        )

    body = json.dumps({"inputs": [X]}).encode()
    assert send(gzip.compress(body))[1]["outputs"][0]["data"] == TRIPLED
    assert send(gzip.compress(body + b" " * 34_000_000, 1))[0] == 413
    assert "Traceback" not in station.log


async def test_both_transports_share_calls_with_an_agent(station):
    def over_http():
        answer = http_infer(station.http, "together", tensor("x", "UINT8", [1], [1]))[1]
        return answer["outputs"][0]["data"]

    def over_grpc():
        x = {"name": "x", "datatype": "UINT8", "shape": [1]}
        return grpc_infer(station.channel, "together", x, raw=[b"\2"])[1].raw_output_contents[0]

    async with Agent(station.address) as agent:
        for _ in range(100):
            calls = [asyncio.to_thread(call) for call in (over_http, over_grpc) * 2]
            own = [agent.submit("together", [{"x": np.uint8([3])}], deadline_s=30) for _ in "ab"]
            *shared, _, _ = await asyncio.gather(*calls, *own)
            if {1, 2, 3} in map(set, shared):
                return
    pytest.fail("no call held the items of all three")


def test_an_idle_station_refuses_a_deadline_shorter_than_the_call_that_it_has_learnt(station):
    def status(deadline_ms):
        x, parameters = tensor("x", "UINT8", [1], [1]), {"deadline_ms": deadline_ms}
        return http_infer(station.http, "together", x, parameters=parameters)[0]

    wait_for(lambda: (status(30_000), status(25)) == (200, 504), 10)


def test_a_request_whose_caller_has_left_is_withdrawn(station, tmp_path):
    def held_bytes():
        return station.metrics()["work_memory_bytes"]

    busy, never = tmp_path / "busy", tmp_path / "never"
    with ThreadPoolExecutor() as pool:
        first = pool.submit(http_infer, station.http, "wait", text("path", busy))
        wait_for(busy.exists)
        alone = held_bytes()
        connection = http.client.HTTPConnection(station.http)
        body = json.dumps({"inputs": [text("path", never)], "parameters": {"deadline_ms": 10**6}})
        connection.request("POST", "/v2/models/wait/infer", body)
        one_more = wait_for(lambda: held_bytes() - alone)
        path = {"name": "path", "datatype": "BYTES", "shape": [1]}
        path["contents"] = {"bytes_contents": [bytes(never)]}
        message = MESSAGES["inference.ModelInferRequest"](model_name="wait", inputs=[path])
        call = station.channel.unary_unary(f"/{SERVICE}/ModelInfer")
        future = call.future(message.SerializeToString(), timeout=1000)
        wait_for(lambda: held_bytes() == alone + 2 * one_more)
        connection.close()
        future.cancel()
        wait_for(lambda: held_bytes() == alone)
        busy.unlink()
        assert first.result()[0] == 200
    assert http_infer(station.http, "echo", X)[0] == 200 and not never.exists()


def test_requests_expire_behind_a_busy_worker_and_a_stopping_station_answers(processes, tmp_path):
    server = start(processes, "--handlers", HANDLERS, "--request-deadline", 0.2)
    patient, busy = {"deadline_ms": 60_000}, tmp_path / "busy"
    with ThreadPoolExecutor() as pool, channel_to(server.address) as channel:
        first = pool.submit(http_infer, server.http, "wait", text("path", busy), parameters=patient)
        wait_for(busy.exists)
        assert http_infer(server.http, "echo", X)[0] == 504
        assert http_infer(server.http, "echo", X, parameters={"timeout": 100_000})[0] == 504
        soon = {"deadline_ms": {"int64_param": 100}}
        code, details = grpc_infer(channel, "echo", RAW_X, raw=[X_BYTES], parameters=soon)
        assert code == "DEADLINE_EXCEEDED" and "cannot be answered" in details

        server.send_signal(signal.SIGTERM)
        wait_for(lambda: http_call(server.http, "/v2/health/ready")[0] == 503)
        assert not grpc_call(channel, "ServerReady")[1].ready
        assert http_infer(server.http, "echo", X, parameters=patient)[0] == 503
        busy.unlink()
        assert first.result()[0] == 200
    assert server.wait(60) == 0 and "Traceback" not in server.log


@pytest.mark.slow
def test_a_request_that_ends_its_worker_is_an_error_of_its_own(processes):
    server = start(processes, "--handlers", HANDLERS)
    status, answer, _ = http_infer(server.http, "crash", X)
    assert (status, "died" in answer["error"]) == (500, True)
    wait_for(lambda: http_infer(server.http, "echo", X)[0] == 200)


@pytest.mark.slow
def test_an_address_that_cannot_be_served_is_named(station):
    for address, named in (
        (station.http, "already in use"),
        ("nowhere", "--http must be HOST:PORT"),
    ):
        flags = ("--handlers", HANDLERS, "--servers", 1, "--listen", "127.0.0.1:0")
        done = execute("bs-server", *flags, "--http", address, timeout=60)
        assert (done.returncode, named in done.stderr) == (2, True), done.stderr
