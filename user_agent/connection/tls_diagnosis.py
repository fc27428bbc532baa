"""Why TLS turned a connection down. gRPC only calls the server unavailable, so ask `ssl`."""

import asyncio
import socket
import ssl
import threading
from concurrent.futures import Future

from whittle_common.base.errors import InputError
from whittle_common.program.connection import Address
from whittle_common.program.tls import TlsFiles, parse_certificates

_DIAGNOSIS_S = 1.0


async def tls_fault(address: Address, tls: TlsFiles) -> str | None:
    """None if TLS is not to blame, or if the server does not answer."""
    answer: Future[str | None] = Future()

    def ask() -> None:
        if answer.set_running_or_notify_cancel():
            fault = _shake_hands(address, tls)
            # A server that dies in mid-handshake looks like one that refuses, but not twice.
            answer.set_result(fault if fault and fault == _shake_hands(address, tls) else None)

    # Not the loop's own threads: a name look-up that hangs would hold up the exit.
    threading.Thread(target=ask, daemon=True).start()
    return await asyncio.wrap_future(answer)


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
    return _own_fault(server, tls)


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
