"""Opening connections to a base station, and finding out why TLS turned one down."""

import asyncio
import socket
import ssl
import threading
from concurrent.futures import Future

import grpc

from whittle_common.base.errors import InputError
from whittle_common.program.connection import CLIENT_OPTIONS, Address
from whittle_common.program.tls import TlsFiles, certificates

_DIAGNOSIS_S = 1.0


class Dialer:
    def __init__(self, server: str, tls: TlsFiles) -> None:
        self.address = Address.parse(server, "the server's address")
        self._tls = tls
        self._credentials = None
        if tls:
            key, chain = tls.identity() or (None, None)
            self._credentials = grpc.ssl_channel_credentials(tls.authority(), key, chain)

    def channel(self) -> grpc.aio.Channel:
        """A new channel has no backoff to sit out, and looks the address up afresh."""
        if self._credentials is None:
            return grpc.aio.insecure_channel(str(self.address), CLIENT_OPTIONS)
        return grpc.aio.secure_channel(str(self.address), self._credentials, CLIENT_OPTIONS)

    async def tls_fault(self) -> str | None:
        """gRPC reports any TLS failure as an unavailable server, so ask a library that tells."""
        answer: Future[str | None] = Future()

        def ask() -> None:
            if answer.set_running_or_notify_cancel():
                fault = self._shake_hands()
                # A server that dies in mid-handshake looks like one that refuses, but not twice.
                answer.set_result(fault if fault and fault == self._shake_hands() else None)

        # Not the loop's own threads: a name look-up that hangs would hold up the exit.
        threading.Thread(target=ask, daemon=True).start()
        return await asyncio.wrap_future(answer)

    def _context(self) -> ssl.SSLContext:
        tls = self._tls
        context = ssl.create_default_context(cafile=tls.tls_ca)
        context.set_alpn_protocols(["h2"])
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if tls.tls_cert is not None:
            context.load_cert_chain(tls.tls_cert, tls.tls_key)
        return context

    def _shake_hands(self) -> str | None:
        tls, server = self._tls, f"the server at {self.address}"
        shaken = False
        try:
            with (
                socket.create_connection(self.address, _DIAGNOSIS_S) as plain,
                self._context().wrap_socket(plain, server_hostname=self.address.host) as secure,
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
        return self._own_fault(server)

    def _own_fault(self, server: str) -> str:
        path = self._tls.tls_cert
        if path is None:
            return f"{server} requires a client certificate; give --tls-cert and --tls-key"
        try:
            self._tls.identity()
        except InputError as error:
            return str(error)
        issuer = certificates(path)[0].issuer.rfc4514_string()
        return f"{server} refused the certificate {path}: it does not trust its issuer, {issuer}"
