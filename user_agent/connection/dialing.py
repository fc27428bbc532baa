"""Opening connections to whichever of its base stations an agent attends."""

import asyncio
import logging
from collections.abc import Sequence

import grpc

from user_agent.connection.failover import Failover
from user_agent.connection.resolver import Resolver
from whittle_common.base.errors import InputError
from whittle_common.program.certificates import Certificates, CertificateStore
from whittle_common.program.connection import (
    KEEPALIVE,
    QUICK_KEEPALIVE,
    Address,
    Keepalive,
    client_options,
)
from whittle_common.program.tls import TlsFiles
from whittle_common.program.tokens import checked_token

log = logging.getLogger("whittle_edge.agent")

_LOOKUP_S = 2.5


class Dialer:
    """An agent's stations, and its credentials for them.

    `server` is one address or several, best first, in a list or with commas between. Where a
    method takes a `station`, that is a position among them; None is the one that `failover` names.
    """

    def __init__(
        self, server: str | Sequence[str], tls: TlsFiles, token: str | None = None
    ) -> None:
        self.addresses = _addresses(server)
        self.failover = Failover(len(self.addresses))
        self.certificates = CertificateStore(tls)
        self.metadata: tuple[tuple[str, str], ...] = ()
        """For every call to a station."""
        if token is not None:
            self.metadata = (("authorization", f"Bearer {checked_token(token)}"),)
            if not tls:
                log.warning("a token is sent without TLS: whoever watches the network can copy it")
        self._resolvers = {address: Resolver(address) for address in self.addresses}
        self._made: tuple[Certificates, grpc.ChannelCredentials] | None = None

    @property
    def address(self) -> Address:
        """Of the station that is joined, or being tried."""
        return self.addresses[self.failover.current]

    def address_of(self, station: int | None) -> Address:
        return self.address if station is None else self.addresses[station]

    def keepalive(self, watchful: bool) -> Keepalive:
        """A `watchful` connection gives up sooner on a silent station, if there is another to go
        to. It must carry no payloads, behind which its pings would wait."""
        return QUICK_KEEPALIVE if watchful and len(self.addresses) > 1 else KEEPALIVE

    async def resolve(self, station: int | None = None) -> str | None:
        """Look the station's name up for the channels that follow. Returns why that failed."""
        address = self.address_of(station)
        if (lookup := self._resolvers[address].refresh()) is None:
            return None
        try:
            return await asyncio.wait_for(asyncio.wrap_future(lookup), _LOOKUP_S)
        except TimeoutError:
            return f"cannot look up {address.host}: no answer within {_LOOKUP_S:g} s"

    def channel(self, station: int | None = None, watchful: bool = False) -> grpc.aio.Channel:
        """A new channel has no backoff to sit out, and takes up renewed certificates."""
        address = self.address_of(station)
        target = self._resolvers[address].target
        # The certificate is checked against the name, not against what it resolved to.
        named = [] if target == str(address) else [("grpc.default_authority", str(address))]
        options = client_options(self.keepalive(watchful)) + named
        if not self.certificates.files:
            return grpc.aio.insecure_channel(target, options)
        return grpc.aio.secure_channel(target, self._credentials(), options)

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
