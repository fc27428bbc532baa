"""Binds a gRPC server to its port, with TLS if there are certificates."""

import errno
import socket

import grpc

from whittle_common.base.errors import InputError
from whittle_common.program.certificates import Certificates, CertificateStore
from whittle_common.program.connection import Address


def listen(server: grpc.aio.Server, wanted: Address, certificates: CertificateStore) -> Address:
    """Returns the address, with the port that the system chose for a 0."""
    tls = _credentials(certificates) if certificates.files else None
    try:
        # gRPC gives no cause for a failure, and is content with one address of a name's several.
        for family, _, _, _, place in socket.getaddrinfo(*wanted, type=socket.SOCK_STREAM):
            try:
                socket.create_server(place, family=family).close()
            except OSError as error:
                if wanted.host == place[0] or error.errno == errno.EADDRINUSE:
                    raise
        if tls is None:
            return Address(wanted.host, server.add_insecure_port(str(wanted)))
        return Address(wanted.host, server.add_secure_port(str(wanted), tls))
    except OSError as error:
        raise wanted.cannot_listen(error) from None
    except RuntimeError:
        raise InputError(f"cannot listen on {wanted}") from None


def _credentials(store: CertificateStore) -> grpc.ServerCredentials:
    """gRPC asks before each handshake whether the certificates have been renewed."""
    in_use = store.current()

    def configuration(loaded: Certificates) -> grpc.ServerCertificateConfiguration:
        if loaded.identity is None:
            raise InputError("a server with --tls-ca needs --tls-cert and --tls-key too")
        return grpc.ssl_server_certificate_configuration([loaded.identity], loaded.authority)

    def renewal() -> grpc.ServerCertificateConfiguration | None:
        nonlocal in_use
        before, in_use = in_use, store.current()
        return None if in_use is before else configuration(in_use)

    mutual = in_use.authority is not None
    return grpc.dynamic_ssl_server_credentials(configuration(in_use), renewal, mutual)  # type: ignore[arg-type]
