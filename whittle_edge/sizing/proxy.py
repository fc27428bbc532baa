"""The shared link for real bytes: a TCP proxy that drives the link's state machine."""

import asyncio
import contextlib
import logging
import math
import socket
import time
from collections import Counter
from typing import Any, Self

from whittle_common.program.connection import Address
from whittle_edge.sizing.link import TURN_BYTES, Direction, Flow, SharedLink

log = logging.getLogger("whittle_edge.link")

_HALF_TICK_S = 0.0005
"""The loop's timers round to a millisecond. Packets due within half of one go now."""
_WINDOW_BYTES = 4_000_000
"""The most that one connection has under way, each way."""
_READ_BYTES = 256_000
_SEGMENT_BYTES = 1448
_SOCKET_BUFFER_BYTES = 64_000
_END, _CLOSE = "end", "close"


class _Side(asyncio.BufferedProtocol, Flow):
    """One socket of a proxied connection, and the flow of what is read from it."""

    peer: "_Side"

    def __init__(self, proxy: "Proxy", direction: Direction) -> None:
        Flow.__init__(self)
        self._proxy, self._direction = proxy, direction
        self.transport: Any = None
        self.is_full = self.has_ended = self.is_closed = self._is_paused = False
        self._under_way = 0
        self._unwritten: list[bytes | str] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport
        self._proxy.sides.add(self)
        self.write([])

    def get_buffer(self, sizehint: int) -> memoryview:
        room = self._direction.room_bytes(self)
        return self._proxy.buffer[: int(max(room, TURN_BYTES))]

    def buffer_updated(self, nbytes: int) -> None:
        data, now = self._proxy.buffer[:nbytes], self._proxy.now
        step = TURN_BYTES if self._direction.capacity.is_limited else nbytes
        self._under_way += nbytes
        for first in range(0, nbytes, step):
            packet = bytes(data[first : first + step])
            self._direction.send(self, len(packet), (self.peer, packet), now)
        if not self._is_paused and not self._may_read(TURN_BYTES):
            self._is_paused = True
            self.transport.pause_reading()
        self._proxy.advance()

    def eof_received(self) -> bool:
        self._send_mark(_END)
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_closed = True
        self._proxy.sides.discard(self)
        self.peer.give_up()
        self._send_mark(_CLOSE)

    def pause_writing(self) -> None:
        self.is_full = True

    def resume_writing(self) -> None:
        self.is_full = False
        self.peer.had_turn()

    def had_turn(self) -> None:
        if self._is_paused and self._may_read(self._direction.buffer_bytes / 4):
            self._is_paused = False
            self.transport.resume_reading()

    def give_up(self) -> None:
        """Nobody is left to take what this side has waiting, so it takes no more turns."""
        self._direction.drop(self)

    def write(self, packets: list[bytes | str]) -> None:
        """Bytes that have crossed the link, and after them perhaps the marks of their end."""
        self._unwritten += packets
        if self.transport is None:
            return
        packets, self._unwritten = self._unwritten, []
        data = b"".join(packet for packet in packets if isinstance(packet, bytes))
        self.peer._under_way -= len(data)
        if self.transport.is_closing():
            return
        if data:
            self.transport.write(data)
        self.has_ended |= _END in packets
        if _CLOSE in packets or (self.has_ended and self.peer.has_ended):
            self.transport.close()
        elif _END in packets:
            with contextlib.suppress(OSError):
                self.transport.write_eof()
        self.peer.had_turn()

    def _may_read(self, room_bytes: float) -> bool:
        if self.is_closed or self.peer.is_closed or self.peer.is_full:
            return False
        return self._under_way < _WINDOW_BYTES and self._direction.room_bytes(self) >= room_bytes

    def _send_mark(self, mark: str) -> None:
        self._direction.send(self, 0, (self.peer, mark), self._proxy.now)
        self._proxy.advance()


class Proxy:
    """Carries the connections of every `route` over one link, until its block ends."""

    def __init__(self, link: SharedLink) -> None:
        self.link = link
        self.origin = time.monotonic()
        """The link's time 0. It may be moved back, but never forward once bytes have been sent."""
        self.connections = 0
        self.lags_ms: Counter[int] = Counter()
        """How often the proxy woke so many milliseconds late."""
        self.buffer = memoryview(bytearray(_READ_BYTES))
        self.sides: set[_Side] = set()
        self._loop = asyncio.get_running_loop()
        self._servers: list[asyncio.Server] = []
        self._dialing: set[asyncio.Task[None]] = set()
        self._unreachable: set[Address] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._wake_at = math.inf
        self._lead_s = 0.0
        """How late timers usually ring. They are set that much sooner."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for server in self._servers:
            server.close()
        for task in self._dialing:
            task.cancel()
        for side in list(self.sides):
            side.transport.abort()
        await asyncio.sleep(0)
        if self._timer is not None:
            self._timer.cancel()

    @property
    def now(self) -> float:
        return time.monotonic() - self.origin

    async def route(self, listen: str, to: str) -> str:
        """Carry whoever connects at `listen` on to `to`. Returns the address that it listens on."""
        wanted, target = Address.parse(listen, "--listen"), Address.parse(to, "--to")
        try:
            server = await self._loop.create_server(
                lambda: self._accept(target), *wanted, backlog=4096, start_serving=False
            )
            for listener in server.sockets:
                _narrow(listener)
            await server.start_serving()
        except OSError as error:
            raise wanted.cannot_listen(error) from None
        self._servers.append(server)
        return str(Address(wanted.host, server.sockets[0].getsockname()[1]))

    def advance(self) -> None:
        arrived: dict[_Side, list[bytes | str]] = {}
        now = self.now
        for direction in (self.link.up, self.link.down):
            for side, packet in direction.advance(now + _HALF_TICK_S):
                arrived.setdefault(side, []).append(packet)
        for side, packets in arrived.items():
            side.write(packets)
        if (due := min(self.link.up.due, self.link.down.due) + self.origin) < self._wake_at:
            if self._timer is not None:
                self._timer.cancel()
            self._wake_at = due
            self._timer = self._loop.call_later(due - self._lead_s - time.monotonic(), self._wake)

    def _wake(self) -> None:
        late_s = time.monotonic() - self._wake_at
        self.lags_ms[max(int(1000 * late_s), 0)] += 1
        self._lead_s = min(max(self._lead_s + 0.05 * late_s, 0.0), 2 * _HALF_TICK_S)
        self._wake_at = math.inf
        self.advance()

    def _accept(self, target: Address) -> _Side:
        near, far = _Side(self, self.link.up), _Side(self, self.link.down)
        near.peer, far.peer = far, near
        self.connections += 1
        task = self._loop.create_task(self._dial(far, target))
        self._dialing.add(task)
        task.add_done_callback(self._dialing.discard)
        return near

    async def _dial(self, far: _Side, target: Address) -> None:
        try:
            await self._loop.create_connection(lambda: far, sock=await _connected(target))
        except OSError as error:
            if target not in self._unreachable:
                log.warning("cannot reach %s: %s", target, error.strerror or error)
            self._unreachable.add(target)
            far.connection_lost(error)
        else:
            self._unreachable.discard(target)


async def _connected(target: Address) -> socket.socket:
    """A socket is narrowed before it connects, when the ends agree on their segments."""
    loop, failure = asyncio.get_running_loop(), OSError("it has no address")
    for family, kind, protocol, _, place in await loop.getaddrinfo(
        *target, type=socket.SOCK_STREAM
    ):
        try:
            with contextlib.ExitStack() as unless_connected:
                sock = unless_connected.enter_context(socket.socket(family, kind, protocol))
                sock.setblocking(False)
                _narrow(sock)
                await loop.sock_connect(sock, place)
                unless_connected.pop_all()
                return sock
        except OSError as error:
            failure = error
    raise failure


def _narrow(sock: Any) -> None:
    """On loopback the system would otherwise take megabytes from a sender that is held up."""
    for level, option, value in (
        (socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER_BYTES),
        (socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES),
    ):
        with contextlib.suppress(OSError):
            sock.setsockopt(level, option, value)
