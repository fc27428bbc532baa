"""Whoever TLS or tokens keep from the agents' service is kept from the models too."""

import shutil
import signal
import ssl

import grpc
import pytest

from tests.station.inference.callers import (
    HANDLERS,
    channel_to,
    grpc_call,
    http_call,
    http_infer,
    start,
)
from tests.support import wait_for
from whittle_common.program.tokens import add_token
from whittle_edge.live.certificates import make_certificates

CLOSED = ("ServerMetadata", "ModelReady", "ModelMetadata", "ModelInfer")


def outcomes(server, token=None, ca=None, own=None):
    """Of an inference over HTTP and over gRPC, each on a new connection."""
    headers = {"authorization": f"Bearer {token}"} if token else {}
    tls = credentials = None
    if ca is not None:
        tls = ssl.create_default_context(cafile=ca / "ca.pem")
        pair = [own.with_suffix(".key"), own.with_suffix(".pem")] if own else []
        if own:
            tls.load_cert_chain(*pair[::-1])
        files = [ca / "ca.pem", *pair]
        credentials = grpc.ssl_channel_credentials(*(each.read_bytes() for each in files))
    try:
        status = http_infer(server.http, "echo", headers=headers, tls=tls)[0]
    except OSError:
        status = "closed"
    with channel_to(server.address, credentials) as channel:
        return status, grpc_call(
            channel, "ModelInfer", None, [*headers.items()], model_name="echo"
        )[0]


def test_a_token_opens_both_until_it_is_revoked(processes, tmp_path):
    tokens = tmp_path / "tokens"
    kept = add_token(tokens, "door-bell")
    before = tokens.read_bytes()
    revoked = add_token(tokens, "camera")
    server = start(processes, "--handlers", HANDLERS, "--tokens", tokens)
    assert outcomes(server, revoked) == (200, "OK")
    assert outcomes(server) == outcomes(server, "guess") == (401, "UNAUTHENTICATED")
    for path in ("/v2", "/v2/models/echo", "/v2/models/echo/ready", "/v2/models/unknown"):
        assert http_call(server.http, path)[0] == 401
    assert http_call(server.http, "/v2/health/ready")[0] == 200
    with channel_to(server.address) as channel:
        assert {grpc_call(channel, method)[0] for method in CLOSED} == {"UNAUTHENTICATED"}
        assert grpc_call(channel, "ServerReady")[1].ready

    tokens.write_bytes(before)
    server.send_signal(signal.SIGHUP)
    wait_for(lambda: outcomes(server, revoked) == (401, "UNAUTHENTICATED"))
    assert outcomes(server, kept) == (200, "OK")


@pytest.fixture
def authorities(tmp_path):
    for name in ("ours", "theirs"):
        make_certificates(str(tmp_path / name), ["127.0.0.1"], ["camera", "gate-*"], 30)
    return (
        tmp_path / "ours",
        tmp_path / "theirs",
        shutil.copytree(tmp_path / "ours", tmp_path / "live"),
    )


def tls_flags(folder):
    return "--tls-cert", folder / "server.pem", "--tls-key", folder / "server.key"


def test_mutual_tls_closes_both_and_follows_a_renewal(processes, authorities):
    ours, theirs, live = authorities
    server = start(processes, "--handlers", HANDLERS, *tls_flags(live), "--tls-ca", live / "ca.pem")
    shut = ("closed", "UNAVAILABLE")
    assert outcomes(server, ca=ours, own=ours / "camera") == (200, "OK")
    assert outcomes(server) == outcomes(server, ca=ours) == shut
    assert outcomes(server, ca=ours, own=theirs / "camera") == shut

    (live / "server.key").write_text("half written")
    assert outcomes(server, ca=ours, own=ours / "camera") == (200, "OK")
    shutil.copytree(theirs, live, dirs_exist_ok=True)
    assert outcomes(server, ca=theirs, own=theirs / "camera") == (200, "OK")
    assert outcomes(server, ca=theirs, own=ours / "camera") == shut
    assert "Traceback" not in server.log


def test_a_token_and_a_certificate_must_be_for_one_name(processes, authorities, tmp_path):
    ours, tokens = authorities[0], tmp_path / "tokens"
    own, other = add_token(tokens, "camera"), add_token(tokens, "door-bell")
    flags = (*tls_flags(ours), "--tls-ca", ours / "ca.pem", "--tokens", tokens)
    server = start(processes, "--handlers", HANDLERS, *flags)
    assert outcomes(server, own, ours, ours / "camera") == (200, "OK")
    assert outcomes(server, other, ours, ours / "camera") == (403, "PERMISSION_DENIED")
    assert outcomes(server, None, ours, ours / "camera") == (401, "UNAUTHENTICATED")
