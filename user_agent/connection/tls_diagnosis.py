"""Why TLS turned a connection down. gRPC only calls the server unavailable, so ask `ssl`."""

import asyncio
import socket
import ssl

from user_agent.connection.resolver import in_thread
from whittle_common.base.errors import InputError
from whittle_common.program.connection import Address
from whittle_common.program.tls import TlsFiles, parse_certificates

_DIAGNOSIS_S = 1.0


async def tls_fault(address: Address, tls: TlsFiles) -> str | None:
    """None if TLS is not to blame, or if the server does not answer."""

    def diagnose() -> str | None:
        fault = _shake_hands(address, tls)
        # A server that dies in mid-handshake looks like one that refuses, but not twice.
        return fault if fault and fault == _shake_hands(address, tls) else None

    return await asyncio.wrap_future(in_thread(diagnose))


def _context(tls: TlsFiles) -> ssl.SSLContext:
    """One that judges as gRPC does, which takes an intermediate CA for a root."""
    context = ssl.create_default_context(cafile=tls.tls_ca)
    context.set_alpn_protocols(["h2"])
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if tls.tls_cert is not None:
        # With no password given, an encrypted key would prompt for one.
        context.load_cert_chain(tls.tls_cert, tls.tls_key, password="")
    return context


def _shake_hands(address: Address, tls: TlsFiles) -> str | None:
    server, shaken = f"the server at {address}", False
    try:
        with (
            socket.create_connection(address, _DIAGNOSIS_S) as plain,
            _context(tls).wrap_socket(plain, server_hostname=address.host) as secure,
        ):
            shaken = True
            # Under TLS 1.3 the server judges our certificate after our handshake is over.
            if secure.recv(1):
                return None if tls else f"{server} requires TLS; give --tls-ca"
    except ssl.SSLCertVerificationError as error:
        if not tls:
            return f"{server} requires TLS; give --tls-ca"
        return f"the certificate of {server} is not trusted: {error.verify_message}"
    except (OSError, UnicodeError) as error:
        if tls and getattr(error, "reason", None) == "WRONG_VERSION_NUMBER":
            return f"{server} does not use TLS"
        if not shaken or isinstance(error, TimeoutError):
            return None
    if _refuses_our_certificate(address, tls):
        return _own_fault(server, tls)
    return None if tls else f"{server} requires TLS; give --tls-ca"


def _refuses_our_certificate(address: Address, tls: TlsFiles) -> bool:
    """Of a server that hangs up after the handshake, as does a proxy with nobody behind it.

    Under TLS 1.2 the two differ: a refusal breaks the handshake itself.
    """
    context = _context(tls)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    try:
        with (
            socket.create_connection(address, _DIAGNOSIS_S) as plain,
            context.wrap_socket(plain, server_hostname=address.host),
        ):
            return False
    except (ssl.SSLError, ConnectionResetError, BrokenPipeError) as error:
        return getattr(error, "reason", None) != "TLSV1_ALERT_PROTOCOL_VERSION"
    except OSError:
        return False


def _own_fault(server: str, tls: TlsFiles) -> str:
    try:
        identity = tls.identity()
    except InputError as error:
        return str(error)
    if identity is None:
        return f"{server} requires a client certificate; give --tls-cert and --tls-key"
    issuer = parse_certificates(identity[1], tls.tls_cert)[0].issuer.rfc4514_string()
    return (
        f"{server} refused the certificate {tls.tls_cert}: it does not trust its issuer, {issuer}"
    )
