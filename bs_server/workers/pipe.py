"""Messages on the socket between a worker process and its parent, large ones a piece at a time.

A message is a pickled head and a list of bytes. Users' values are inside the bytes, never pickled.
"""

import io
import pickle
from collections.abc import Callable, Generator, Iterator
from typing import Any, BinaryIO

PIECE_BYTES = 256 * 1024
"""The most that the event loop copies before it turns to something else."""
_LENGTH_BYTES = 4

Message = tuple[Any, list[bytes]]


def pieces(head: object, contents: list[bytes]) -> tuple[bytes, Iterator[memoryview] | None]:
    """The first piece, and the rest if the message is too large for one."""
    if sum(map(len, contents)) <= PIECE_BYTES:
        return _framed((head, contents, ())), None
    rest = (
        memoryview(content)[first : first + PIECE_BYTES]
        for content in contents
        for first in range(0, len(content), PIECE_BYTES)
    )
    return _framed((head, [], [len(content) for content in contents])), rest


def _framed(label: object) -> bytes:
    data = pickle.dumps(label)
    return len(data).to_bytes(_LENGTH_BYTES) + data


def read(stream: BinaryIO) -> Message:
    """For the worker, which may block. Raises EOFError if the other end has gone."""

    def exactly(size: int) -> bytes:
        if len(data := stream.read(size)) < size:
            raise EOFError
        return data

    head, contents, sizes = pickle.loads(exactly(int.from_bytes(exactly(_LENGTH_BYTES))))
    return head, contents or [exactly(size) for size in sizes]


class Parser:
    """For the parent's event loop: takes bytes as they come, and delivers whole messages."""

    def __init__(self, deliver: Callable[[Any, list[bytes]], None]) -> None:
        self._steps = self._parse(deliver)
        self._wanted = next(self._steps)
        self._part: io.BytesIO | None = None

    def feed(self, data: bytes) -> None:
        at = 0
        while at < len(data) or not self._wanted:
            if self._part is None and at + self._wanted <= len(data):
                whole, at = data[at : at + self._wanted], at + self._wanted
            else:
                # BytesIO hands over its buffer as it is; a join, or growing, would copy it all.
                part = self._part = self._part or io.BytesIO(bytes(self._wanted))
                at += part.write(memoryview(data)[at : at + self._wanted - part.tell()])
                if part.tell() < self._wanted:
                    return
                whole, self._part = part.getvalue(), None
            self._wanted = self._steps.send(whole)

    @staticmethod
    def _parse(deliver: Callable[[Any, list[bytes]], None]) -> Generator[int, bytes, None]:
        """Yields how many bytes it needs next."""
        while True:
            head, contents, sizes = pickle.loads((yield int.from_bytes((yield _LENGTH_BYTES))))
            for size in sizes:
                contents.append((yield size))
            deliver(head, contents)
            del contents
