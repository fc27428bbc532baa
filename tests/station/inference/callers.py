"""Clients of the Open Inference Protocol that send whatever they are told to."""

import contextlib
import http.client
import json
from pathlib import Path

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from tests.support import PATIENCE_S, ROOT

HANDLERS = Path(__file__).with_name("tensor_handlers.py")
SERVICE = "inference.GRPCInferenceService"
JSON_LENGTH = "Inference-Header-Content-Length"
_COMPILED = (ROOT / "bs_server/inference/open_inference.binpb").read_bytes()
MESSAGES = message_factory.GetMessages(
    descriptor_pb2.FileDescriptorSet.FromString(_COMPILED).file, descriptor_pool.DescriptorPool()
)


def start(processes, *flags, **options):
    """A station with both transports. Its `http` is HOST:PORT."""
    server = processes.server("--servers", 1, "--http", "127.0.0.1:0", *flags, **options)
    server.http = server.says(r"inference on https?://(\S+)/v2")[1]
    return server


def tensor(name, datatype, shape, data):
    return {"name": name, "datatype": datatype, "shape": shape, "data": data}


def text(name, value):
    return tensor(name, "BYTES", [1], [str(value)])


def http_call(address, path, body=None, headers=None, tls=None):
    """The status, the JSON, and the bytes after it."""
    kind = http.client.HTTPSConnection if tls else http.client.HTTPConnection
    connection = kind(address, timeout=PATIENCE_S, **({"context": tls} if tls else {}))
    with contextlib.closing(connection):
        sent = json.dumps(body).encode() if isinstance(body, dict) else body
        connection.request("GET" if body is None else "POST", path, sent, headers or {})
        response = connection.getresponse()
        content = response.read()
    end = int(response.getheader(JSON_LENGTH, len(content)))
    return response.status, json.loads(content[:end]), content[end:]


def http_infer(address, model, *inputs, raw=None, headers=None, tls=None, **fields):
    body, headers = json.dumps({"inputs": inputs, **fields}).encode(), dict(headers or {})
    if raw is not None:
        headers[JSON_LENGTH] = str(len(body))
    return http_call(address, f"/v2/models/{model}/infer", body + (raw or b""), headers, tls)


def channel_to(address, credentials=None):
    options = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)]
    options.append(("grpc.use_local_subchannel_pool", 1))
    if credentials is None:
        return grpc.insecure_channel(address, options)
    return grpc.secure_channel(address, credentials, options)


def grpc_call(channel, method, data=None, metadata=(), timeout=PATIENCE_S, **fields):
    """The name of the status, and the response or the error's text."""
    if data is None:
        data = MESSAGES[f"inference.{method}Request"](**fields).SerializeToString()
    try:
        reply = channel.unary_unary(f"/{SERVICE}/{method}")(data, timeout, metadata)
    except grpc.RpcError as error:
        return error.code().name, error.details()
    return "OK", MESSAGES[f"inference.{method}Response"].FromString(reply)


def grpc_infer(channel, model, *inputs, raw=(), **fields):
    return grpc_call(
        channel, "ModelInfer", model_name=model, inputs=inputs, raw_input_contents=raw, **fields
    )
