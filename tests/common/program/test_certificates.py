"""Certificates as real authorities issue them, and their renewal under running programs."""

import ipaddress
import socket
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from tests.support import free_port
from whittle_common.base.errors import InputError
from whittle_common.program.tls import TlsFiles

PEM = serialization.Encoding.PEM
LOOPBACK = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
DAY_S = 86_400


class Holder:
    def __init__(self, name, issuer=None, *alternatives, days=30, key=None, signs=False):
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        self.subject = x509.Name.from_rfc4514_string(name)
        now, signer = datetime.now(UTC), issuer or self
        builder = x509.CertificateBuilder(
            signer.subject,
            self.subject,
            self.key.public_key(),
            x509.random_serial_number(),
            now - timedelta(days=1),
            now + timedelta(days=days),
        ).add_extension(x509.BasicConstraints(signs or not issuer, None), True)
        if alternatives:
            builder = builder.add_extension(x509.SubjectAlternativeName(alternatives), False)
        self.pem = builder.sign(signer.key, hashes.SHA256()).public_bytes(PEM)

    def save(self, stem, trusted, *chain):
        """Returns the flags that use it."""
        secret = self.key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        files = {"ca": trusted.pem, "cert": b"".join(h.pem for h in (self, *chain)), "key": secret}
        for kind, content in files.items():
            stem.with_suffix(f".{kind}").write_bytes(content)
        return [word for kind in files for word in (f"--tls-{kind}", stem.with_suffix(f".{kind}"))]


def presented(address):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    host, _, port = address.partition(":")
    with context.wrap_socket(socket.create_connection((host, int(port)), 30)) as secure:
        return ssl.DER_cert_to_PEM_cert(secure.getpeercert(True)).encode()


def test_both_ends_take_up_renewed_certificates_and_say_when_they_expire(processes, tmp_path):
    def issue(days):
        ca = Holder(f"CN=ca {days}", days=2 * days)
        own = Holder("CN=server", ca, LOOPBACK, days=days)
        flags = Holder("CN=a", ca, days=days).save(tmp_path / "a", ca)
        return own, own.save(tmp_path / "server", ca), flags

    def days_left(program):
        figures = program.metrics()
        return [round(figures[f"certificate_expiry_seconds:{k}"] / DAY_S) for k in ("own", "ca")]

    _, server_flags, agent_flags = issue(5)
    server = processes.server("--pace", 0.1, *server_flags, port=(port := free_port()))
    agent = processes.agent(server.address, "a", "--metrics", "127.0.0.1:0", *agent_flags)
    agent.says("joined")
    assert days_left(server) == days_left(agent) == [5, 10]

    # Even the authority is another, and nobody has to leave for it.
    renewed, *_ = issue(40)
    assert presented(server.address) == renewed.pem
    assert days_left(server) == days_left(agent) == [40, 80]
    assert server.metrics()["agents_connected"] == 1
    newcomer = Holder("CN=b", Holder("CN=stranger")).save(tmp_path / "b", Holder("CN=stranger"))
    assert processes.agent(server.address, "b", *newcomer).wait() == 2

    half_written = tmp_path / "server.cert"
    half_written.write_bytes(renewed.pem[:100])
    assert presented(server.address) == presented(server.address) == renewed.pem
    assert server.log.count("keeping the certificates in use") == 1

    half_written.write_bytes(renewed.pem)
    server.kill()
    server.wait()
    processes.server("--pace", 0.1, *server_flags, port=port).holds(1)


def test_a_running_server_trusts_an_authority_that_was_added(processes, tmp_path):
    old, new = Holder("CN=old"), Holder("CN=new")
    flags = Holder("CN=server", old, LOOPBACK).save(tmp_path / "server", old)
    server = processes.server("--pace", 0.1, *flags)
    agent_flags = Holder("CN=a", new).save(tmp_path / "a", old)
    assert processes.agent(server.address, "a", *agent_flags).wait() == 2
    (tmp_path / "server.ca").write_bytes(old.pem + new.pem)
    assert processes.agent(server.address, "a", *agent_flags).says("joined")


def test_a_name_in_a_san_and_an_intermediate_authority_both_do(processes, tmp_path):
    middle = Holder("CN=middle", Holder("CN=root"), signs=True)
    own = Holder("O=edge", middle, LOOPBACK).save(tmp_path / "server", middle, middle)
    server = processes.server("--pace", 0.1, *own)
    uri = "spiffe://plant/camera"
    names = (x509.DNSName("camera-1"), x509.UniformResourceIdentifier(uri))
    flags = Holder("O=edge", middle, *names).save(tmp_path / "a", middle)
    for name in ("camera-1", uri):
        processes.agent(server.address, name, *flags).says("joined")
    other = processes.agent(server.address, "camera-2", *flags)
    assert (other.wait(), "does not cover 'camera-2'" in other.log) == (2, True)
    # The diagnosis must not blame the server's chain, which gRPC accepts.
    anonymous = processes.agent(server.address, "camera-3", *flags[:2])
    assert (anonymous.wait(), "requires a client certificate" in anonymous.log) == (2, True)


@pytest.mark.parametrize(
    ("kind", "key"),
    [
        ("Ed25519", ed25519.Ed25519PrivateKey.generate()),
        ("P-521", ec.generate_private_key(ec.SECP521R1())),
    ],
)
def test_a_key_that_grpc_cannot_use_is_refused_by_name(tmp_path, kind, key):
    ca = Holder("CN=ca")
    _, _, _, certificate, _, secret = Holder("CN=a", ca, key=key).save(tmp_path / "a", ca)
    with pytest.raises(InputError, match=f"key of type {kind}"):
        TlsFiles(tls_cert=certificate, tls_key=secret).identity()
