"""One end of a Work stream: messages become frames, with no more under way than the link carries.

gRPC takes whatever it is given, and a keepalive ping then waits behind it until the connection is
given up. So items and results go in pieces, and only so many are unconfirmed as the link has been
seen to deliver in half a second. What has not left by the time that its grant ends is not sent.
"""

from collections import deque
from dataclasses import dataclass

from google.protobuf.message import DecodeError

from whittle_common.base import limits
from whittle_common.protocol import whittle_edge_pb2 as pb
from whittle_common.protocol import work_codec
from whittle_common.protocol.codec import WireError
from whittle_common.protocol.messages import Reason
from whittle_common.protocol.work import (
    LARGE_BYTES,
    Answer,
    Claim,
    Delivery,
    FromDevice,
    FromStation,
    Release,
)
from whittle_common.work.batches import Job, Loss

Message = FromDevice | FromStation

_UNDER_WAY_S = 0.5
_LEAST_WINDOW, _MOST_WINDOW = 32_000, 16_000_000
_LARGEST_PIECE = 1_000_000
_FRAMING_BYTES = 10 * limits.ITEMS_PER_BATCH
_LARGEST_MESSAGE = limits.ITEM_BYTES + 10 * _FRAMING_BYTES


@dataclass(slots=True)
class _Payload:
    grant: int
    handler: str | None
    """None for an answer."""
    rest: memoryview
    is_begun: bool = False
    cancels: bool = False


class Framer:
    """Put messages in and take frames out; read frames and get messages."""

    def __init__(self) -> None:
        self.backlog_bytes = 0
        """Of items or results that wait to be sent."""
        self.arriving_bytes = 0
        """Of the message whose pieces are coming in."""
        self._frame: pb.WorkFrame | None = None
        self._payloads: deque[_Payload] = deque()
        self._window = _LEAST_WINDOW
        self._sent = self._confirmed = self._received = 0
        self._asked: deque[tuple[int, int, float]] = deque()
        """For each frame that asked: the bytes sent and under way with it, and when."""
        self._parts: list[bytes] | None = []
        """None while a message that has no room goes by."""
        self._is_first, self._peer_takes_cancelled, self._claim_goes_ahead = True, False, False

    @property
    def backlog_s(self) -> float:
        """How long the backlog will take, at the rate that the link has shown."""
        return _UNDER_WAY_S * self.backlog_bytes / self._window

    @property
    def unsent_messages(self) -> int:
        return len(self._payloads) + (len(self._frame.messages) if self._frame is not None else 0)

    @property
    def has_frame(self) -> bool:
        # A window that has shrunk can be full with no question under way.
        may_send = self._room > 0 or not self._asked
        return self._frame is not None or bool(self._payloads and may_send)

    @property
    def _room(self) -> int:
        # Several frames fit in a window, so that some travel while others are confirmed.
        return min(self._window - self._sent + self._confirmed, self._window // 2, _LARGEST_PIECE)

    def put(self, message: Message) -> None:
        if isinstance(message, Delivery | Answer):
            handler = message.job.handler if isinstance(message, Delivery) else None
            self._payloads.append(_Payload(message.grant, handler, _serialised(message)))
            self.backlog_bytes += len(self._payloads[-1].rest)
            return
        work_codec.put(self._open_frame().messages.add(), message)
        if isinstance(message, Release):
            self._cancel(message.grant)
        elif isinstance(message, Claim) and message.size_bytes >= LARGE_BYTES:
            # A frame arrives whole, and the station times an upload from its claim.
            self._claim_goes_ahead = True

    def take_frame(self, now: float) -> bytes | None:
        """The next frame to send, if there is one for now."""
        if not self.has_frame:
            return None
        frame, room, self._frame = self._open_frame(), self._room, None
        if self._claim_goes_ahead:
            room, self._claim_goes_ahead = 0, False
        while self._payloads and room > 0:
            payload = self._payloads[0]
            data, payload.rest = bytes(payload.rest[:room]), payload.rest[room:]
            frame.pieces.add(data=data, last=not payload.rest, cancelled=payload.cancels)
            payload.is_begun, payload.cancels = True, False
            if not payload.rest:
                self._payloads.popleft()
            self._sent += len(data)
            self.backlog_bytes -= len(data)
            room -= len(data)
        under_way = self._sent - self._confirmed
        if 2 * under_way >= self._window and (frame.pieces or (self._payloads and not self._asked)):
            frame.confirm = True
            self._asked.append((self._sent, under_way, now))
        frame.received = self._received
        frame.takes_cancelled, self._is_first = self._is_first, False
        return frame.SerializeToString()

    def read(self, data: bytes, now: float) -> list[Message]:
        """The messages that this frame holds or completes. There may then be a frame to take."""
        try:
            frame = pb.WorkFrame.FromString(data)
            taken = [work_codec.take(message) for message in frame.messages]
            for piece in frame.pieces:
                if (whole := self._join(piece)) is not None:
                    taken.append(work_codec.take(pb.WorkMessage.FromString(whole)))
        except DecodeError:
            raise WireError("the message is no frame of a Work stream") from None
        self._peer_takes_cancelled |= frame.takes_cancelled
        if frame.confirm:
            self._open_frame()
        self._confirm(frame.received, now)
        messages = [message for message in taken if message is not None]
        for message in messages if self._payloads else ():
            if isinstance(message, Release | Answer):
                self._cancel(message.grant)
        return messages

    def keep_at_most(self, size_bytes: int) -> None:
        """Let the message that is coming in go by, if it holds more items than this."""
        if self.arriving_bytes > size_bytes + _FRAMING_BYTES:
            self._parts = None

    def _confirm(self, received: int, now: float) -> None:
        self._confirmed = min(max(received, self._confirmed), self._sent)
        while self._asked and self._asked[0][0] <= self._confirmed:
            _, delivered, asked_at = self._asked.popleft()
            shown = delivered * _UNDER_WAY_S / max(now - asked_at, 1e-6)
            # A link may pass a burst faster than it can go on, so the window at most doubles.
            window = min(shown, 2 * self._window)
            self._window = int(min(max(window, _LEAST_WINDOW), _MOST_WINDOW))

    def _cancel(self, grant: int) -> None:
        """The other end still expects the message, so an empty one takes its place."""
        for payload in self._payloads:
            if payload.grant == grant and (self._peer_takes_cancelled or not payload.is_begun):
                empty: Delivery | Answer = Answer(grant, Loss.EXPIRED, held_s=0.0)
                if payload.handler is not None:
                    empty = Delivery(grant, Job(payload.handler, items=[], budget_s=0.0))
                self.backlog_bytes -= len(payload.rest)
                payload.rest, payload.cancels = _serialised(empty), payload.is_begun
                self.backlog_bytes += len(payload.rest)

    def _open_frame(self) -> pb.WorkFrame:
        if self._frame is None:
            self._frame = pb.WorkFrame()
        return self._frame

    def _join(self, piece: pb.Piece) -> bytes | None:
        if piece.cancelled:
            self._parts, self.arriving_bytes = [], 0
        data = piece.data
        self._received += len(data)
        self.arriving_bytes += len(data)
        if self.arriving_bytes > _LARGEST_MESSAGE:
            text = f"a batch is past the limit of {limits.ITEM_BYTES:,} bytes"
            raise WireError(text, Reason.OVERSIZED)
        if data and self._parts is not None:
            self._parts.append(data)
        if not piece.last:
            return None
        parts, self._parts, self.arriving_bytes = self._parts, [], 0
        return None if parts is None else b"".join(parts)


def _serialised(message: Message) -> memoryview:
    wire = pb.WorkMessage()
    work_codec.put(wire, message)
    return memoryview(wire.SerializeToString())
