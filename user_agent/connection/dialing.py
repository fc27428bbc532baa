"""Opening connections to whichever of its base stations an agent attends."""

import os
from collections.abc import Sequence

import grpc

from user_agent.connection.failover import Failover
from user_agent.connection.tls_diagnosis import tls_fault
from whittle_common.base.errors import InputError
from whittle_common.program.connection import CLIENT_OPTIONS, WATCHFUL_OPTIONS, Address
from whittle_common.program.keyring import Keyring, Keys
from whittle_common.program.tls import TlsFiles


class Dialer:
    """`server` is one address or several, best first, in a list or with commas between."""

    def __init__(self, server: str | Sequence[str], tls: TlsFiles) -> None:
        # gRPC's own resolver skips the system's name services, and with them `edge.local`.
        os.environ.setdefault("GRPC_DNS_RESOLVER", "native")
        self.point_at(server)
        self.keyring = Keyring(tls)
        self._made: tuple[Keys, grpc.ChannelCredentials] | None = None

    def point_at(self, server: str | Sequence[str]) -> None:
        """Start afresh with these stations. A running client is moved by its `hand_over`."""
        self.addresses = _addresses(server)
        self.route = Failover(len(self.addresses))

    @property
    def address(self) -> Address:
        """Of the station that is joined, or being tried."""
        return self.addresses[self.route.current]

    def channel(self, station: int | None = None, watchful: bool = False) -> grpc.aio.Channel:
        """A new channel has no backoff to sit out, and looks up address and certificates afresh.

        A `watchful` one gives up sooner on a silent station, if there is another to go to. It
        must carry no payloads, behind which its pings would wait.
        """
        target = str(self.address if station is None else self.addresses[station])
        options = WATCHFUL_OPTIONS if watchful and len(self.addresses) > 1 else CLIENT_OPTIONS
        if not self.keyring.files:
            return grpc.aio.insecure_channel(target, options)
        return grpc.aio.secure_channel(target, self._credentials(), options)

    async def tls_fault(self, station: int | None = None) -> str | None:
        address = self.address if station is None else self.addresses[station]
        return await tls_fault(address, self.keyring.files)

    def _credentials(self) -> grpc.ChannelCredentials:
        keys = self.keyring.current()
        if self._made is None or self._made[0] is not keys:
            key, chain = keys.identity or (None, None)
            self._made = keys, grpc.ssl_channel_credentials(keys.authority, key, chain)
        return self._made[1]


def _addresses(server: str | Sequence[str]) -> list[Address]:
    listed = [server] if isinstance(server, str) else server
    if not isinstance(listed, Sequence) or not all(isinstance(one, str) for one in listed):
        raise InputError(f"the server's address must be text, or a list of them, not {server!r}")
    parts = [part for one in listed for part in one.replace(",", " ").split()] or [""]
    return list(dict.fromkeys(Address.parse(part, "the server's address") for part in parts))
