"""How both ends set up gRPC, where its defaults would hurt."""

import errno
import ipaddress
from typing import Any, NamedTuple

from whittle_common.base import limits
from whittle_common.base.errors import InputError

_BOTH_ENDS: list[tuple[str, Any]] = [
    # A silent peer is given up after 1.5 + 2.5 s. Without ping_timeout_ms that takes a minute.
    ("grpc.keepalive_time_ms", 1500),
    ("grpc.keepalive_timeout_ms", 2500),
    ("grpc.http2.ping_timeout_ms", 2500),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_channelz", 0),
    # gRPC sizes its window by pings, which at one message a slot cost a fifth of the rate. A fixed
    # one holds a whole message, which would otherwise take a second round trip past 64 kB.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", limits.MESSAGE_BYTES),
]

SERVER_OPTIONS = [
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

CLIENT_OPTIONS = [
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
    ("grpc.dns_min_time_between_resolutions_ms", 500),
    ("grpc.dns_ares_query_timeout", 2500),
    ("grpc.enable_retries", 0),
]

# With another station to go to, a silent one is given up after 0.6 + 1 s.
_SOONER = {
    "grpc.keepalive_time_ms": 600,
    "grpc.keepalive_timeout_ms": 1000,
    "grpc.http2.ping_timeout_ms": 1000,
}
WATCHFUL_OPTIONS = list((dict(CLIENT_OPTIONS) | _SOONER).items())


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
