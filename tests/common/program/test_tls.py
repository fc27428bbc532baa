import stat

import grpc
import pytest

from tests.station.rpc.raw import RawAgent
from tests.support import Processes, execute


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certs")
    for flags in (
        ("--out", "ours", "--agent", "camera-1", "--agent", "gate-*"),
        ("--out", "ours", "--agent", "old", "--days", -1),
        ("--out", "theirs", "--agent", "camera-1", "--host", "example.invalid"),
    ):
        assert execute("whittle-edge", "certs", *flags, cwd=folder).returncode == 0
    return folder


def tls(certs, ca="ours", own=None):
    flags = ("--tls-ca", certs / ca / "ca.pem") if ca else ()
    return (
        (*flags, "--tls-cert", certs / f"{own}.pem", "--tls-key", certs / f"{own}.key")
        if own
        else flags
    )


@pytest.fixture(scope="module")
def mutual(certs):
    with Processes(certs) as processes:
        yield processes.server("--pace", 0.1, *tls(certs, own="ours/server"))


def test_certified_agents_and_gateways_are_scheduled(mutual, certs, processes):
    processes.agent(mutual.address, "camera-1", *tls(certs, own="ours/camera-1"))
    processes.agent(mutual.address, "gate", "--count", 3, *tls(certs, own="ours/gate"))
    mutual.holds(4)
    mutual.reaches("tasks_total:completed", 1)


@pytest.mark.parametrize(
    ("name", "ca", "own", "cause"),
    [
        ("camera-1", None, None, "requires TLS"),
        ("camera-1", "ours", None, "requires a client certificate"),
        ("camera-1", "ours", "theirs/camera-1", "does not trust its issuer"),
        ("camera-1", "theirs", "ours/camera-1", "is not trusted"),
        ("old", "ours", "ours/old", "expired on"),
        (
            "camera-10",
            "ours",
            "ours/camera-1",
            "is for 'camera-1', which does not cover 'camera-10'",
        ),
    ],
)
def test_a_wrong_certificate_is_refused_with_the_cause(
    mutual, certs, processes, name, ca, own, cause
):
    agent = processes.agent(mutual.address, name, *tls(certs, ca, own))
    assert agent.wait() == 2
    assert cause in agent.log


@pytest.mark.parametrize("own", [None, "ours/old", "theirs/camera-1"])
def test_the_server_itself_turns_away_those_that_skip_our_agents_checks(mutual, certs, own):
    files = ["ours/ca.pem", *([f"{own}.key", f"{own}.pem"] if own else [])]
    credentials = grpc.ssl_channel_credentials(*((certs / file).read_bytes() for file in files))
    with RawAgent(mutual.address, credentials) as agent:
        assert agent.hello("old").ending()[0] is grpc.StatusCode.UNAVAILABLE


def test_tls_without_client_certificates_takes_any_name(certs, processes):
    server = processes.server("--pace", 0.1, *tls(certs, None, "ours/server"))
    assert processes.agent(server.address, "anybody", *tls(certs)).says("joined")


@pytest.mark.parametrize(
    ("own", "cause"), [("theirs/server", "mismatch"), (None, "does not use TLS")]
)
def test_an_agent_refuses_a_server_that_cannot_prove_its_address(certs, processes, own, cause):
    server = processes.server("--pace", 0.1, *tls(certs, None, own))
    agent = processes.agent(server.address, "a", *tls(certs, "theirs"))
    assert agent.wait() == 2
    assert cause in agent.log


def test_keys_are_private_and_never_replaced_unasked(certs):
    key = certs / "ours" / "camera-1.key"
    before = key.read_bytes()
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    done = execute("whittle-edge", "certs", "--out", certs / "ours", "--agent", "camera-1")
    assert (done.returncode, key.read_bytes()) == (2, before)
