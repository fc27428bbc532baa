"""TLS files: read, checked before use so that a fault gets its name, and bound to users' names."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from whittle_common.base.errors import InputError
from whittle_common.base.settings import Settings, setting

if TYPE_CHECKING:
    from cryptography.x509 import Certificate


@dataclass(frozen=True, kw_only=True)
class TlsFiles(Settings):
    """PEM files. With none of them, connections are plain."""

    TOPIC = "TLS"

    tls_ca: str | None = setting(None, "Trust peers certified by this CA, and no others.", "FILE")
    tls_cert: str | None = setting(None, "This end's certificate.", "FILE")
    tls_key: str | None = setting(None, "The private key of --tls-cert.", "FILE")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.tls_cert is None) != (self.tls_key is None):
            raise InputError("--tls-cert and --tls-key go together; give both")

    def __bool__(self) -> bool:
        return bool(self.tls_ca or self.tls_cert)

    def authority(self) -> bytes | None:
        if self.tls_ca is None:
            return None
        bundle = _read(self.tls_ca)
        parse_certificates(bundle, self.tls_ca)
        return bundle

    def identity(self) -> tuple[bytes, bytes] | None:
        """The key and the certificate, once they are known to match and to be in date."""
        if self.tls_cert is None or self.tls_key is None:
            return None
        from cryptography.hazmat.primitives.serialization import load_pem_private_key

        # Each file is read once, so that what is checked is what is used, also during a renewal.
        chain, key = _read(self.tls_cert), _read(self.tls_key)
        own = parse_certificates(chain, self.tls_cert)[0]
        if kind := _unusable_key(own):
            raise InputError(
                f"the certificate {self.tls_cert} has a key of type {kind}, which gRPC cannot "
                "use; issue one with RSA, P-256 or P-384"
            )
        start, end = own.not_valid_before_utc, own.not_valid_after_utc
        if datetime.now(UTC) > end:
            raise InputError(f"the certificate {self.tls_cert} expired on {end:%Y-%m-%d %H:%M} UTC")
        if datetime.now(UTC) < start:
            raise InputError(f"the certificate {self.tls_cert} is not valid until {start:%Y-%m-%d}")
        try:
            matches = load_pem_private_key(key, password=None).public_key() == own.public_key()
        except (ValueError, TypeError):
            raise InputError(f"{self.tls_key} holds no unencrypted PEM private key") from None
        if not matches:
            raise InputError(f"{self.tls_key} is not the key of the certificate {self.tls_cert}")
        return key, chain


def parse_certificates(data: bytes, path: str | None) -> list["Certificate"]:
    from cryptography.x509 import load_pem_x509_certificates

    try:
        return load_pem_x509_certificates(data)
    except ValueError:
        raise InputError(f"{path} holds no PEM certificate") from None


def uncertified(names: Iterable[str], certified: Collection[str]) -> str | None:
    """The first name that a certificate does not cover. `gateway-*` covers all that start so."""
    certified = [certified] if isinstance(certified, str) else certified
    prefixes = tuple(name[:-1] for name in certified if name.endswith("*"))
    return next((n for n in names if n not in certified and not n.startswith(prefixes)), None)


def certified_names(peer: Mapping[str, Iterable[bytes]]) -> list[str]:
    """The common name and the alternative names in gRPC's `auth_context`."""
    found = (*peer.get("x509_common_name", ()), *peer.get("x509_subject_alternative_name", ()))
    return list(dict.fromkeys(name.decode(errors="replace") for name in found))


def _unusable_key(certificate: "Certificate") -> str | None:
    """gRPC loads such keys, and then fails each handshake without a cause."""
    from cryptography.hazmat.primitives.asymmetric import ec, rsa

    key = certificate.public_key()
    if isinstance(key, ec.EllipticCurvePublicKey):
        curve = key.curve.name
        return None if curve in ("secp256r1", "secp384r1") else curve.replace("secp521r1", "P-521")
    if isinstance(key, rsa.RSAPublicKey):
        return None
    return type(key).__name__.removesuffix("PublicKey")


def _read(path: str) -> bytes:
    try:
        return Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
