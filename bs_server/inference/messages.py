"""An inference request, its response and its rejection, whichever transport carries them."""

from collections.abc import Collection, Mapping, Sized
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
"""A BYTES tensor is an array of objects, each of them bytes."""

_UNSUPPORTED = ("classification", "sequence_id", "shared_memory_region")
"""Triton's extensions. Passing over one of these would give another answer than was asked for."""
_MOST_PARTS = 1000
_LONGEST_TEXT = 2000
"""gRPC carries an error's text in a header, and clients drop a long one."""


class Rejection(Exception):
    """Why a request has no response. The text is for the client."""

    def __init__(self, text: str, status: HTTPStatus = HTTPStatus.BAD_REQUEST) -> None:
        super().__init__(text[:_LONGEST_TEXT].encode(errors="replace").decode())
        self.status = status


@dataclass(slots=True, kw_only=True)
class Request:
    model: str
    version: str
    """Empty for whichever is being served."""
    id: str
    inputs: dict[str, Array]
    outputs: Collection[str]
    """Empty for all."""
    parameters: Mapping[str, object]


@dataclass(slots=True, kw_only=True)
class Response:
    model: str
    version: str
    id: str
    outputs: dict[str, Array]


def check_counts(*parts: Sized) -> None:
    """Before going through a request's parts one by one."""
    if max(map(len, parts)) > _MOST_PARTS:
        raise Rejection(f"a request has at most {_MOST_PARTS:,} inputs, outputs and parameters")


def check_parameters(names: Collection[str]) -> None:
    for name in _UNSUPPORTED:
        if name in names:
            raise Rejection(f"this server does not support the parameter {name!r}")
