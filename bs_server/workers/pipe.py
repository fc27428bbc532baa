"""Messages on the socket between a worker process and its parent, large ones a piece at a time.

A parcel is a pickled head and a list of bytes. Users' values are inside the bytes, never pickled.
"""

import asyncio
import io
import pickle
from collections.abc import Iterator
from typing import Any, BinaryIO

PIECE_BYTES = 256 * 1024
"""The most that the event loop copies before it turns to something else."""
_LENGTH_BYTES = 4

Parcel = tuple[Any, list[bytes]]


def pieces(head: object, contents: list[bytes]) -> Iterator[bytes | memoryview]:
    """A small parcel is one piece."""
    sizes = [len(content) for content in contents]
    is_small = sum(sizes) <= PIECE_BYTES
    label = pickle.dumps((head, contents, []) if is_small else (head, [], sizes))
    yield len(label).to_bytes(_LENGTH_BYTES) + label
    for content in () if is_small else contents:
        for first in range(0, len(content), PIECE_BYTES):
            yield memoryview(content)[first : first + PIECE_BYTES]


def read(stream: BinaryIO) -> Parcel:
    """Raises EOFError if the other end has gone."""

    def exactly(size: int) -> bytes:
        if len(data := stream.read(size)) < size:
            raise EOFError
        return data

    head, contents, sizes = pickle.loads(exactly(int.from_bytes(exactly(_LENGTH_BYTES))))
    return head, contents or [exactly(size) for size in sizes]


async def receive(stream: asyncio.StreamReader) -> Parcel:
    """Raises EOFError or OSError if the other end has gone."""
    length = int.from_bytes(await stream.readexactly(_LENGTH_BYTES))
    head, contents, sizes = pickle.loads(await stream.readexactly(length))
    for size in sizes:
        # BytesIO hands over its buffer as it is; a join, or growing, would copy all at once.
        content = io.BytesIO(bytes(size))
        while left := size - content.tell():
            content.write(await stream.readexactly(min(left, PIECE_BYTES)))
        contents.append(content.getvalue())
    return head, contents
