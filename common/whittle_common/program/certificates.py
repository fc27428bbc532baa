"""TLS files as they are now: a renewal is taken up, and a broken or half-written one is not."""

import logging
import threading
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from whittle_common.base.errors import InputError
from whittle_common.program.tls import TlsFiles, parse_certificates

log = logging.getLogger("whittle_edge.tls")


class Certificates(NamedTuple):
    authority: bytes | None
    identity: tuple[bytes, bytes] | None
    """The private key and its certificate."""
    expiry: dict[str, datetime]
    """Of the first certificate to expire in each file: "own" and "ca"."""


class CertificateStore:
    """Raises InputError if the files are wrong at the start. Later, the last good ones stay."""

    def __init__(self, files: TlsFiles) -> None:
        self.files = files
        # gRPC asks from threads of its own.
        self._lock = threading.Lock()
        self._seen = self._contents()
        self._current = self._load()
        self._fault: str | None = None

    def current(self) -> Certificates:
        """The same object for as long as nothing has been renewed."""
        with self._lock:
            seen = self._contents()
            # A certificate that was not yet valid mends without a change to its file.
            if seen != self._seen or self._fault:
                self._seen = seen
                self._renew()
            return self._current

    def _renew(self) -> None:
        try:
            loaded = self._load()
        except InputError as error:
            if str(error) != self._fault:
                log.warning("keeping the certificates in use: %s", error)
            self._fault = str(error)
            return
        self._fault = None
        if loaded != self._current:
            self._current, end = loaded, min(loaded.expiry.values())
            log.info("using the renewed certificates, good until %s UTC", f"{end:%Y-%m-%d %H:%M}")

    def _load(self) -> Certificates:
        files = self.files
        identity, authority = files.identity(), files.authority()
        held = {"own": (identity and identity[1], files.tls_cert), "ca": (authority, files.tls_ca)}
        expiry = {
            role: min(one.not_valid_after_utc for one in parse_certificates(data, path))
            for role, (data, path) in held.items()
            if data
        }
        return Certificates(authority, identity, expiry)

    def _contents(self) -> list[bytes | None]:
        """Not the files' times, which a copy can keep and a coarse clock can repeat."""
        paths = (self.files.tls_ca, self.files.tls_cert, self.files.tls_key)
        return [_content(path) for path in paths if path is not None]


def _content(path: str) -> bytes | None:
    try:
        return Path(path).read_bytes()
    except OSError:
        return None
