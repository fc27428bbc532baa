"""A certificate authority for tests and testbeds, and the certificates that it signs."""

import ipaddress
import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from whittle_common.base import limits
from whittle_common.base.errors import InputError
from whittle_common.program.folders import check_folder, staged
from whittle_common.program.tls import TlsFiles

_CA_DAYS = 3650
_LONGEST_COMMON_NAME = 64
_SIGNING_ONLY = x509.KeyUsage(
    digital_signature=False,
    content_commitment=False,
    key_encipherment=False,
    data_encipherment=False,
    key_agreement=False,
    key_cert_sign=True,
    crl_sign=True,
    encipher_only=False,
    decipher_only=False,
)


class _Holder(NamedTuple):
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate


def make_certificates(
    folder: str, hosts: Sequence[str], agents: Sequence[str], days: int, force: bool = False
) -> list[str]:
    """Sign with the CA in `folder`, making it if there is none. Returns the new files' stems.

    A server's certificate is made if `hosts` are given.
    """
    stems = [re.sub(r"[^\w.-]", "_", name.rstrip("*-") or "any") for name in agents]
    for name, stem in zip(agents, stems, strict=True):
        if limits.name_fault(name) or len(name.encode()) > _LONGEST_COMMON_NAME:
            raise InputError(f"a certificate's name is 1 to 64 bytes of text, not {name!r}")
        if stem in ("ca", "server") or stems.count(stem) > 1:
            raise InputError(f"the files of the agent {name!r} would replace others, {stem}.*")
    authority = _existing_authority(Path(folder))
    made = (
        {} if authority else {"ca": _issue(f"whittle-edge test CA {os.urandom(4).hex()}", _CA_DAYS)}
    )
    authority = authority or made["ca"]
    if hosts:
        made["server"] = _issue("whittle-edge server", days, authority, hosts)
    made |= {stem: _issue(name, days, authority) for name, stem in zip(agents, stems, strict=True)}
    check_folder(folder, [f"{stem}.{kind}" for stem in made for kind in ("pem", "key")], force)
    with staged(folder, last=f"{next(iter(made))}.pem") as stage:
        for stem, (key, certificate) in made.items():
            pem = serialization.Encoding.PEM
            (stage / f"{stem}.pem").write_bytes(certificate.public_bytes(pem))
            (stage / f"{stem}.key").touch(mode=0o600)
            (stage / f"{stem}.key").write_bytes(
                key.private_bytes(
                    pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
                )
            )
    return list(made)


def _existing_authority(folder: Path) -> _Holder | None:
    if not (folder / "ca.pem").exists():
        return None
    identity = TlsFiles(tls_cert=str(folder / "ca.pem"), tls_key=str(folder / "ca.key")).identity()
    assert identity is not None
    key = serialization.load_pem_private_key(identity[0], password=None)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(f"{folder / 'ca.key'} was not made by this command; use another --out")
    return _Holder(key, x509.load_pem_x509_certificate(identity[1]))


def _issue(
    name: str, days: int, issuer: _Holder | None = None, hosts: Sequence[str] = ()
) -> _Holder:
    """Without an issuer, a CA; with hosts, a server's; else an agent's."""
    key = ec.generate_private_key(ec.SECP256R1())
    signer = issuer.key if issuer else key
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    end = datetime.now(UTC) + timedelta(days=days)
    extensions: list[x509.ExtensionType] = [
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
    ]
    if issuer:
        usage = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        extensions.append(x509.ExtendedKeyUsage([usage]))
    else:
        extensions.append(_SIGNING_ONLY)
    if hosts:
        extensions.append(x509.SubjectAlternativeName(map(_host_name, hosts)))
    builder = x509.CertificateBuilder(
        issuer_name=issuer.certificate.subject if issuer else subject,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        # A day early, for clocks that are behind.
        not_valid_before=min(datetime.now(UTC), end) - timedelta(days=1),
        not_valid_after=end,
    ).add_extension(x509.BasicConstraints(ca=issuer is None, path_length=None), critical=True)
    for extension in extensions:
        builder = builder.add_extension(extension, critical=False)
    return _Holder(key, builder.sign(signer, hashes.SHA256()))


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(r"[A-Za-z0-9*_.-]+", host):
            raise InputError(f"{host!r} is neither a host name nor an IP address") from None
        return x509.DNSName(host)
