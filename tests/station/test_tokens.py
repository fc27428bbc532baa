import codecs
import hashlib
import signal
from collections import Counter

import grpc
import pytest
from click.testing import CliRunner
from grpc_health.v1 import health_pb2, health_pb2_grpc

from bs_server.rpc.access import Access, Denied
from tests.agent.application import models
from tests.station.rpc.raw import OFFLOAD, OPTIONS, RawAgent
from tests.support import PATIENCE_S, ROOT, Processes, until, write
from user_agent.connection.dialing import Dialer
from whittle_common.base.errors import InputError
from whittle_common.program.certificates import CertificateStore
from whittle_common.program.tls import TlsFiles
from whittle_common.program.tokens import add_token, read_tokens, revoke_tokens
from whittle_edge import Agent
from whittle_edge.cli.tokens import token as command
from whittle_edge.live.certificates import make_certificates


def sha256(token):
    return hashlib.sha256(token.encode()).hexdigest()


class TestTheFile:
    def test_the_command_prints_a_token_and_stores_only_its_hash(self, tmp_path):
        path = write(tmp_path / "tokens.txt", "# The yard")
        token = CliRunner().invoke(command, ["cam 1", "--tokens", path]).stdout.strip()
        assert len(token) > 40
        assert path.read_text() == f"# The yard\ncam 1 sha256:{sha256(token)}\n"
        assert CliRunner().invoke(command, ["cam 1", "--tokens", path, "--revoke"]).exit_code == 0
        assert path.read_text() == "# The yard\n"

    def test_revoking_takes_all_of_one_name_and_nothing_else(self, tmp_path):
        path = tmp_path / "tokens.txt"
        tokens = [add_token(path, name) for name in ("a", "ab", "a")]
        assert revoke_tokens(path, "a") == 2
        assert read_tokens(path) == {sha256(tokens[1]): "ab"}
        with pytest.raises(InputError, match="no token for 'a'"):
            revoke_tokens(path, "a")

    @pytest.mark.parametrize(
        ("start", "encoding", "end"),
        [(b"", "utf-8", "\r"), (codecs.BOM_UTF8, "utf-8", "\r\n"), (b"", "utf-16", "\r\n")],
    )
    def test_it_reads_alike_however_an_editor_saved_it(self, tmp_path, start, encoding, end):
        lines = [f"  kamera-ö\tSHA256:{'AB' * 32}  # the gate", "", f"# old sha256:{'c' * 64}"]
        (tmp_path / "t").write_bytes(start + end.join(lines).encode(encoding))
        assert read_tokens(tmp_path / "t") == {"ab" * 32: "kamera-ö"}
        token = add_token(tmp_path / "t", "new")
        assert read_tokens(tmp_path / "t") == {"ab" * 32: "kamera-ö", sha256(token): "new"}

    def test_a_token_in_place_of_its_hash_is_refused_and_not_shown(self, tmp_path):
        with pytest.raises(InputError, match="line 2: expected NAME sha256:HASH") as raised:
            read_tokens(write(tmp_path / "t", "\ncamera wet_secret\n"))
        assert "wet_secret" not in str(raised.value)

    def test_one_token_cannot_have_two_names(self, tmp_path):
        text = f"a sha256:{'0' * 64}\nb sha256:{'0' * 64}\n"
        with pytest.raises(InputError, match="'b' has the same token as 'a'"):
            read_tokens(write(tmp_path / "t", text))


class TestWhoseRequest:
    @pytest.fixture
    def mutual(self, tmp_path):
        list(make_certificates(tmp_path, ["localhost"], [], 1, False))
        return CertificateStore(TlsFiles(tls_ca=str(tmp_path / "ca.pem")))

    def test_an_open_station_knows_nobody(self):
        assert Access(None, CertificateStore(TlsFiles()), Counter()).name_of("Bearer x") is None

    def test_a_token_or_a_certificate_names_its_holder(self, tmp_path, mutual):
        token, rejected = add_token(tmp_path / "t", "robot"), Counter()
        access = Access(tmp_path / "t", CertificateStore(TlsFiles()), rejected)
        assert access.name_of(f"bearer  {token}") == "robot"
        for header in (
            None,
            "",
            token,
            f"Basic {token}",
            f"Bearer {sha256(token)}",
            "Bearer \udcff",
        ):
            with pytest.raises(Denied) as raised:
                access.name_of(header)
            assert raised.value.status is grpc.StatusCode.UNAUTHENTICATED
        assert rejected == {"bad_token": 6}
        assert Access(None, mutual, rejected).name_of(None, ["camera"]) == "camera"
        with pytest.raises(Denied):
            Access(None, mutual, rejected).name_of(None, [])

    def test_with_both_the_name_is_one_that_both_cover(self, tmp_path, mutual):
        header = f"Bearer {add_token(tmp_path / 't', 'gate-*')}"
        access = Access(tmp_path / "t", mutual, Counter())
        assert access.name_of(header, ["robot", "gate-1"]) == "gate-1"
        for shown in ((header, ["robot"]), (header, []), (None, ["gate-1"])):
            with pytest.raises(Denied):
                access.name_of(*shown)


@pytest.fixture(scope="module")
def closed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokens")
    path = folder / "tokens.txt"
    tokens = {name: add_token(path, name) for name in ("camera", "gate-*")}
    with Processes(folder) as processes:
        yield processes.server("--pace", 0.1, "--tokens", path), path, tokens


class TestAStation:
    def test_a_stream_without_a_token_is_told_so(self, closed):
        with RawAgent(closed[0].address) as agent:
            assert agent.next("refusal").reason == "bad_token"
            assert agent.ending()[0] is grpc.StatusCode.UNAUTHENTICATED

    @pytest.mark.parametrize(
        "method",
        [
            OFFLOAD,
            "/whittle_edge.v1.BaseStation/Work",
            "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
        ],
    )
    def test_every_other_call_is_closed_but_health(self, closed, method):
        with grpc.insecure_channel(closed[0].address, OPTIONS) as channel:
            with pytest.raises(grpc.RpcError) as raised:
                channel.unary_unary(method)(b"", timeout=PATIENCE_S)
            assert raised.value.code() is grpc.StatusCode.UNAUTHENTICATED
            check = health_pb2_grpc.HealthStub(channel).Check
            assert check(health_pb2.HealthCheckRequest(), timeout=PATIENCE_S).status == 1

    def test_a_token_covers_only_its_own_name(self, closed, processes):
        server, _, tokens = closed
        agent = processes.agent(server.address, "robot", "--token", tokens["camera"])
        assert agent.wait() == 2
        assert "the token is for 'camera', which does not cover 'robot'" in agent.log

    def test_a_reload_ends_the_streams_of_a_revoked_name_alone(self, closed, processes):
        server, path, tokens = closed
        camera = processes.agent(server.address, "camera", "--token", tokens["camera"])
        gate = processes.agent(server.address, "gate", "--count", 2, "--token", tokens["gate-*"])
        server.holds(3)
        good = path.read_text()
        write(path, "oops\n")
        server.send_signal(signal.SIGHUP)
        server.says("the tokens stay as they were: .*line 1")
        assert server.metrics()["config_reload_failed"] == 1
        assert server.metrics()["agents_connected"] == 3

        revoke_tokens(write(path, good), "camera")
        server.send_signal(signal.SIGHUP)
        assert camera.wait() == 2
        assert "revoked" in camera.log
        server.holds(2)
        assert "no link" not in gate.log
        assert "without TLS" in gate.log
        assert "without TLS" in server.log
        assert not any(token in server.log + gate.log for token in tokens.values())


@pytest.mark.parametrize("token", ["", "two words", "naïve", b"bytes"])
def test_what_no_header_can_carry_is_refused_at_once(token):
    with pytest.raises(InputError, match="the token must be"):
        Dialer("127.0.0.1:1", TlsFiles(), token)


@pytest.mark.parametrize("policy", ["finish", pytest.param("stlw", marks=pytest.mark.slow)])
async def test_an_application_offloads_with_its_token_until_that_is_revoked(
    processes, tmp_path, policy
):
    """Under stlw the work goes by Offload calls, and otherwise on a Work stream."""
    token = add_token(path := tmp_path / "tokens.txt", "phone")
    flags = ("--handlers", models.__name__, "--servers", 1, "--policy", policy, "--tokens", path)
    server = processes.server(*flags, cwd=ROOT)
    with pytest.raises(InputError, match="requires a bearer token"):
        await Agent(server.address, id="phone").__aenter__()
    async with Agent(server.address, id="phone", token=token + "\n") as agent:
        assert (await agent.submit("mirror", [b"x"], deadline_s=PATIENCE_S)).results == [b"x"]
        revoke_tokens(path, "phone")
        server.send_signal(signal.SIGHUP)
        await until(lambda: not agent.stats().connected)
        with pytest.raises(InputError, match="revoked"):
            while True:
                assert not (await agent.submit("mirror", [b"x"], deadline_s=0.1)).on_time
