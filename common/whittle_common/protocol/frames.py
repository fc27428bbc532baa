"""One end of a Work stream: messages become frames, with no more under way than the link carries.

gRPC takes whatever it is given, and a keepalive ping then waits behind it until the connection is
given up. So items and results go in pieces, and only so many are unconfirmed as the link has been
seen to deliver in half a second.
"""

from collections import deque

from google.protobuf.message import DecodeError

from whittle_common.base import limits
from whittle_common.protocol import whittle_edge_pb2 as pb
from whittle_common.protocol import work_codec
from whittle_common.protocol.codec import WireError
from whittle_common.protocol.messages import Reason
from whittle_common.protocol.work import Answer, Delivery, FromDevice, FromStation

Message = FromDevice | FromStation

_UNDER_WAY_S = 0.5
_LEAST_WINDOW, _MOST_WINDOW = 32_000, 16_000_000
_LARGEST_PIECE = 1_000_000
_LARGEST_MESSAGE = limits.ITEM_BYTES + 100 * limits.ITEMS_PER_BATCH


class Framer:
    def __init__(self) -> None:
        self._frame: pb.WorkFrame | None = None
        self._bulk: deque[memoryview] = deque()
        self._window = _LEAST_WINDOW
        self._sent = self._confirmed = self._received = 0
        self._asked: deque[tuple[int, int, float]] = deque()
        """For each frame that asked: the bytes sent and under way with it, and when."""
        self._parts: list[bytes] = []
        self._parts_bytes = 0

    @property
    def backlog_bytes(self) -> int:
        return sum(map(len, self._bulk))

    @property
    def has_frame(self) -> bool:
        # A window that has shrunk can be full with no question under way.
        return self._frame is not None or bool(self._bulk and (self._room > 0 or not self._asked))

    @property
    def _room(self) -> int:
        # Several frames fit in a window, so that some travel while others are confirmed.
        return min(self._window - self._sent + self._confirmed, self._window // 2, _LARGEST_PIECE)

    def put(self, message: Message) -> None:
        if isinstance(message, Delivery | Answer):
            wire = pb.WorkMessage()
            work_codec.put(wire, message)
            self._bulk.append(memoryview(wire.SerializeToString()))
        else:
            work_codec.put(self._open_frame().messages.add(), message)

    def take_frame(self, now: float) -> bytes | None:
        """The next frame to send, if there is one for now."""
        if not self.has_frame:
            return None
        frame, room, self._frame = self._open_frame(), self._room, None
        while self._bulk and room > 0:
            data = self._bulk.popleft()
            if len(data) > room:
                self._bulk.appendleft(data[room:])
            frame.pieces.add(data=bytes(data[:room]), last=len(data) <= room)
            self._sent += min(len(data), room)
            room -= len(data)
        under_way = self._sent - self._confirmed
        if 2 * under_way >= self._window and (frame.pieces or (self._bulk and not self._asked)):
            frame.confirm = True
            self._asked.append((self._sent, under_way, now))
        frame.received = self._received
        return frame.SerializeToString()

    def read(self, data: bytes, now: float) -> list[Message]:
        """The messages that this frame holds or completes. There may then be a frame to take."""
        try:
            frame = pb.WorkFrame.FromString(data)
            messages = [work_codec.take(message) for message in frame.messages]
            for piece in frame.pieces:
                if (whole := self._join(piece.data, piece.last)) is not None:
                    messages.append(work_codec.take(pb.WorkMessage.FromString(whole)))
        except DecodeError:
            raise WireError("the message is no frame of a Work stream") from None
        if frame.confirm:
            self._open_frame()
        self._confirmed = min(max(frame.received, self._confirmed), self._sent)
        while self._asked and self._asked[0][0] <= self._confirmed:
            _, delivered, asked_at = self._asked.popleft()
            shown = delivered * _UNDER_WAY_S / max(now - asked_at, 1e-6)
            # A link may pass a burst faster than it can go on, so the window at most doubles.
            window = min(shown, 2 * self._window)
            self._window = int(min(max(window, _LEAST_WINDOW), _MOST_WINDOW))
        return [message for message in messages if message is not None]

    def _open_frame(self) -> pb.WorkFrame:
        if self._frame is None:
            self._frame = pb.WorkFrame()
        return self._frame

    def _join(self, data: bytes, last: bool) -> bytes | None:
        self._received += len(data)
        self._parts_bytes += len(data)
        if self._parts_bytes > _LARGEST_MESSAGE:
            text = f"a batch is past the limit of {limits.ITEM_BYTES:,} bytes"
            raise WireError(text, Reason.OVERSIZED)
        if data:
            self._parts.append(data)
        if not last:
            return None
        whole, self._parts, self._parts_bytes = b"".join(self._parts), [], 0
        return whole
