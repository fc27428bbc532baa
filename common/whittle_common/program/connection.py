"""How both ends set up gRPC, where its defaults would hurt."""

import errno
import ipaddress
from typing import Any, NamedTuple

from whittle_common.base import limits
from whittle_common.base.errors import InputError


class Keepalive(NamedTuple):
    """A peer that has been silent for `idle_s` is pinged, and given up after `answer_s` more."""

    idle_s: float
    answer_s: float

    def options(self) -> list[tuple[str, Any]]:
        return [
            ("grpc.keepalive_time_ms", round(1000 * self.idle_s)),
            ("grpc.keepalive_timeout_ms", round(1000 * self.answer_s)),
            # Without this one it takes a minute.
            ("grpc.http2.ping_timeout_ms", round(1000 * self.answer_s)),
        ]


KEEPALIVE = Keepalive(idle_s=1.5, answer_s=2.5)
QUICK_KEEPALIVE = Keepalive(idle_s=0.6, answer_s=1.0)
"""For an agent with another station to go to."""

_BOTH_ENDS: list[tuple[str, Any]] = [
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_channelz", 0),
    # gRPC sizes its window by pings, which at one message a slot cost a fifth of the rate. A fixed
    # one holds a whole message, which would otherwise take a second round trip past 64 kB.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", limits.MESSAGE_BYTES),
]

SERVER_OPTIONS = [
    *KEEPALIVE.options(),
    *_BOTH_ENDS,
    # gRPC drops what is larger without telling us. An inference request is one whole item.
    ("grpc.max_receive_message_length", limits.ITEM_BYTES + 1_000_000),
    ("grpc.http2.min_ping_interval_without_data_ms", 500),
    ("grpc.http2.max_ping_strikes", 0),
    # Or a second server would bind the same port in silence.
    ("grpc.so_reuseport", 0),
    # Or a crowd that joins at once is turned away at random.
    ("grpc.server.max_pending_requests", 50_000),
    ("grpc.server.max_pending_requests_hard_limit", 50_000),
]

_CLIENT_OPTIONS = [
    *_BOTH_ENDS,
    ("grpc.max_receive_message_length", 4 * limits.MESSAGE_BYTES),
    # Or channels in one process would share a connection.
    ("grpc.use_local_subchannel_pool", 1),
    # Or http_proxy would capture even loopback targets.
    ("grpc.enable_http_proxy", 0),
    # In truth the time allowed for connecting: 20 s unless set.
    ("grpc.min_reconnect_backoff_ms", 2500),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.enable_retries", 0),
]


def client_options(keepalive: Keepalive = KEEPALIVE) -> list[tuple[str, Any]]:
    return [*keepalive.options(), *_CLIENT_OPTIONS]


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, what: str) -> "Address":
        """HOST:PORT. With no host, loopback."""
        host, _, port = text.strip().rpartition(":")
        if not (port.isascii() and port.isdecimal() and int(port) < 2**16) or "/" in host:
            raise InputError(f"{what} must be HOST:PORT, such as 127.0.0.1:50051, not {text!r}")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def cannot_listen(self, error: OSError) -> InputError:
        cause = "the port is already in use" if error.errno == errno.EADDRINUSE else error.strerror
        return InputError(f"cannot listen on {self}: {cause}")
