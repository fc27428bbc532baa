"""A station's certificates as Python's `ssl` needs them, judged as gRPC judges them."""

import contextlib
import os
import ssl
import tempfile
from collections.abc import Iterator
from typing import Any

from cryptography.hazmat.primitives.serialization import Encoding

from whittle_common.program.certificates import Certificates, CertificateStore
from whittle_common.program.tls import parse_certificates


class RenewingContext(ssl.SSLContext):
    """Hands each new connection to a context of the certificates as they are now.

    A renewal so ends the old context's sessions too, which a changed authority must not resume.
    """

    _store: CertificateStore
    _in_use: Certificates
    _context: ssl.SSLContext

    @classmethod
    def of(cls, store: CertificateStore) -> "RenewingContext":
        self = cls(ssl.PROTOCOL_TLS_SERVER)
        self._store, self._in_use = store, store.current()
        self._context = _context_of(self._in_use)
        return self

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        if (loaded := self._store.current()) is not self._in_use:
            self._context, self._in_use = _context_of(loaded), loaded
        return self._context.wrap_bio(*arguments, **options)


def names_in(certificate: dict[str, Any] | None) -> list[str]:
    """The common name and the alternative names in what `getpeercert` gives."""
    subject = [pair for part in (certificate or {}).get("subject", ()) for pair in part]
    common = [value for key, value in subject if key == "commonName"][:1]
    others = (certificate or {}).get("subjectAltName", ())
    return [*common, *(value for _, value in others if isinstance(value, str))]


def _context_of(loaded: Certificates) -> ssl.SSLContext:
    assert loaded.identity is not None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    with _as_file(loaded.identity[0]) as key, _as_file(loaded.identity[1]) as chain:
        context.load_cert_chain(chain, key)
    if loaded.authority is not None:
        trusted = parse_certificates(loaded.authority, None)
        context.load_verify_locations(
            cadata=b"".join(c.public_bytes(Encoding.DER) for c in trusted)
        )
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


@contextlib.contextmanager
def _as_file(content: bytes) -> Iterator[str]:
    """`ssl` takes keys only by path, and the user's files may have changed since their check."""
    in_memory = hasattr(os, "memfd_create")
    with (
        os.fdopen(os.memfd_create("pem"), "w+b") if in_memory else tempfile.TemporaryFile() as file
    ):
        file.write(content)
        file.seek(0)
        yield f"/dev/fd/{file.fileno()}"
