"""The protocol's protobuf messages.

They live in a descriptor pool of their own. tritonclient puts messages of the same names in the
default pool, and a process can hold only one set of them there.
"""

from importlib.resources import files
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from bs_server.inference.messages import (
    Rejection,
    Request,
    Response,
    check_counts,
    check_parameters,
)
from bs_server.inference.tensors import Inputs, datatype_of, in_pieces, raw_of

SERVICE = "inference.GRPCInferenceService"

_COMPILED = files("bs_server.inference").joinpath("open_inference.binpb").read_bytes()
_FILE = descriptor_pb2.FileDescriptorSet.FromString(_COMPILED).file[0]
_MESSAGES: dict[str, Any] = message_factory.GetMessages([_FILE], descriptor_pool.DescriptorPool())
_CONTENTS = {
    "BOOL": "bool_contents",
    **dict.fromkeys(("INT8", "INT16", "INT32"), "int_contents"),
    **dict.fromkeys(("UINT8", "UINT16", "UINT32"), "uint_contents"),
    **{name: f"{name.lower()}_contents" for name in ("INT64", "UINT64", "FP32", "FP64", "BYTES")},
}


def reflection_pool(services: list[str]) -> descriptor_pool.DescriptorPool:
    """Describes this service beside those of the default pool, for tools such as grpcurl."""
    pool = descriptor_pool.DescriptorPool()
    pool.Add(_FILE)
    for name in set(services) - {SERVICE}:
        pool.AddSerializedFile(descriptor_pool.Default().FindServiceByName(name).file.serialized_pb)
    return pool


def parse(method: str, data: bytes) -> Any:
    try:
        return _MESSAGES[f"inference.{method}Request"].FromString(data)
    except DecodeError:
        raise Rejection(f"this is no {method}Request") from None


def serialize(method: str, **fields: Any) -> bytes:
    return bytes(_MESSAGES[f"inference.{method}Response"](**fields).SerializeToString())


def decode(message: Any) -> Request:
    check_counts(message.inputs, message.outputs, message.parameters)
    inputs, raws = Inputs(), message.raw_input_contents
    if raws and len(raws) != len(message.inputs):
        raise Rejection(f"{len(message.inputs)} inputs come with {len(raws)} raw_input_contents")
    for position, tensor in enumerate(message.inputs):
        check_parameters(tensor.parameters)
        inputs.declare(tensor.name, tensor.datatype, tensor.shape)
        field = None if raws else _CONTENTS.get(tensor.datatype)
        if any(given.name != field for given, _ in tensor.contents.ListFields()):
            raise inputs.fault(f"must have its data in {field or 'raw_input_contents'} alone")
        if raws:
            inputs.give_raw(raws[position])
        else:
            inputs.give_elements(in_pieces(getattr(tensor.contents, field) if field else ()))
    for output in message.outputs:
        check_parameters(output.parameters)
    return Request(
        model=message.model_name,
        version=message.model_version,
        id=message.id,
        inputs=inputs.arrays,
        outputs=[output.name for output in message.outputs],
        parameters={
            name: value
            for name, each in message.parameters.items()
            for _, value in each.ListFields()
        },
    )


def encode(response: Response) -> bytes:
    return serialize(
        "ModelInfer",
        model_name=response.model,
        model_version=response.version,
        id=response.id,
        outputs=[
            {"name": name, "datatype": datatype_of(array.dtype), "shape": array.shape}
            for name, array in response.outputs.items()
        ],
        raw_output_contents=map(raw_of, response.outputs.values()),
    )
