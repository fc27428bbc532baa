"""Opening connections to whichever of its base stations an agent attends."""

import logging
import os
from collections.abc import Sequence

import grpc

from user_agent.connection.failover import Failover
from user_agent.connection.tls_diagnosis import tls_fault
from whittle_common.base.errors import InputError
from whittle_common.program.certificates import Certificates, CertificateStore
from whittle_common.program.connection import CLIENT_OPTIONS, WATCHFUL_OPTIONS, Address
from whittle_common.program.tls import TlsFiles
from whittle_common.program.tokens import checked_token

log = logging.getLogger("whittle_edge.agent")


class Dialer:
    """`server` is one address or several, best first, in a list or with commas between."""

    def __init__(
        self, server: str | Sequence[str], tls: TlsFiles, token: str | None = None
    ) -> None:
        # gRPC's own resolver skips the system's name services, and with them `edge.local`.
        os.environ.setdefault("GRPC_DNS_RESOLVER", "native")
        self.point_at(server)
        self.certificates = CertificateStore(tls)
        self.metadata = (
            () if token is None else (("authorization", f"Bearer {checked_token(token)}"),)
        )
        """For every call to a station."""
        if token is not None and not tls:
            log.warning("the token is sent without TLS: whoever can watch the network can copy it")
        self._made: tuple[Certificates, grpc.ChannelCredentials] | None = None

    def point_at(self, server: str | Sequence[str]) -> None:
        """Start afresh with these stations. A running client is moved by its `hand_over`."""
        self.addresses = _addresses(server)
        self.failover = Failover(len(self.addresses))

    @property
    def address(self) -> Address:
        """Of the station that is joined, or being tried."""
        return self.addresses[self.failover.current]

    def channel(self, station: int | None = None, watchful: bool = False) -> grpc.aio.Channel:
        """A new channel has no backoff to sit out, and looks up address and certificates afresh.

        A `watchful` one gives up sooner on a silent station, if there is another to go to. It
        must carry no payloads, behind which its pings would wait.
        """
        target = str(self.address if station is None else self.addresses[station])
        options = WATCHFUL_OPTIONS if watchful and len(self.addresses) > 1 else CLIENT_OPTIONS
        if not self.certificates.files:
            return grpc.aio.insecure_channel(target, options)
        return grpc.aio.secure_channel(target, self._credentials(), options)

    async def tls_fault(self, station: int | None = None) -> str | None:
        address = self.address if station is None else self.addresses[station]
        return await tls_fault(address, self.certificates.files)

    def _credentials(self) -> grpc.ChannelCredentials:
        loaded = self.certificates.current()
        if self._made is None or self._made[0] is not loaded:
            key, chain = loaded.identity or (None, None)
            self._made = loaded, grpc.ssl_channel_credentials(loaded.authority, key, chain)
        return self._made[1]


def _addresses(server: str | Sequence[str]) -> list[Address]:
    listed = [server] if isinstance(server, str) else server
    if not isinstance(listed, Sequence) or not all(isinstance(one, str) for one in listed):
        raise InputError(f"the server's address must be text, or a list of them, not {server!r}")
    parts = [part for one in listed for part in one.replace(",", " ").split()] or [""]
    return list(dict.fromkeys(Address.parse(part, "the server's address") for part in parts))
