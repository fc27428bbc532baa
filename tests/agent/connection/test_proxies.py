"""Agents behind a real nginx, with the settings that the manual gives, and the system's names."""

import asyncio
import re
import shutil
import signal
import socket
import ssl

import grpc
import pytest

from tests.agent.application import models
from tests.support import PATIENCE_S, ROOT, Program, free_port, until, wait_for, write
from whittle_edge import Agent
from whittle_edge.live.certificates import make_certificates

NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
needs_nginx = pytest.mark.skipif(NGINX is None, reason="needs Debian's package nginx")
_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Proxy:
    def __init__(self, processes, folder):
        self._processes, self._folder, self.port = processes, folder, free_port()
        self.address, self.ca = f"127.0.0.1:{self.port}", folder / "certs" / "ca.pem"
        list(make_certificates(folder / "certs", ["127.0.0.1"], [], 1, False))
        self._nginx = None

    def serve(self, station, change=lambda settings: settings):
        if self._nginx is not None:
            self._nginx.kill()
            self._nginx.wait()
        manual = (ROOT / "docs" / "operating.md").read_text(encoding="utf-8")
        settings = re.search(r"```nginx\n(.*?)```", manual, re.DOTALL)[1]
        settings = settings.replace("127.0.0.1:50051", station).replace(" 443", f" {self.address}")
        paths = "".join(f"{kind}_temp_path {kind};" for kind in _TEMPORARY)
        main = "daemon off; master_process off; pid nginx.pid; events {}"
        text = f"{main} http {{ access_log off; {paths} {change(settings)} }}"
        config = write(self._folder / "nginx.conf", text)
        command = [NGINX, "-p", self._folder, "-c", config, "-e", "stderr"]
        self._nginx = nginx = Program(self._folder / "nginx", command)
        self._processes.callback(nginx.wait)
        self._processes.callback(nginx.kill)
        wait_for(lambda: nginx.poll() is not None or listens(self.port))
        assert nginx.poll() is None, nginx.log


@pytest.fixture
def proxy(processes, tmp_path):
    return Proxy(processes, tmp_path)


@needs_nginx
async def test_items_of_two_megabytes_pass_and_a_frozen_station_is_noticed(
    processes, proxy, caplog
):
    server = processes.server("--handlers", models.__name__, "--servers", 1, cwd=ROOT)
    proxy.serve(server.address)
    item = bytes(range(250)) * 8000
    async with Agent(proxy.address, id="camera", tls_ca=proxy.ca) as agent:
        for _ in range(2):
            assert (await agent.submit("mirror", [item], deadline_s=PATIENCE_S)).results == [item]
        server.send_signal(signal.SIGSTOP)
        await until(lambda: not agent.stats().connected)
        assert "the station behind the proxy gave no answer in 2.5 s" in caplog.text
        server.send_signal(signal.SIGCONT)
        assert (await agent.submit("mirror", [b"x"], deadline_s=PATIENCE_S)).results == [b"x"]


@needs_nginx
def test_a_proxy_that_is_not_yet_set_up_is_waited_for(processes, proxy, tmp_path):
    server = processes.server("--pace", 0.1)
    not_found = 'access_log calls.log; return 404 "starting";'
    proxy.serve(server.address, lambda settings: re.sub("grpc_pass .*;", not_found, settings))
    agent = processes.agent(proxy.address, "a", "--tls-ca", proxy.ca)
    agent.says("no link to .*working locally")
    wait_for(lambda: agent.poll() or (tmp_path / "calls.log").read_text().count(" 404 ") >= 4)
    proxy.serve(server.address)
    agent.says("joined")


async def test_a_proxy_that_ends_tls_and_has_nobody_behind_it_is_not_taken_for_a_refusal(
    processes, proxy
):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(proxy.ca.with_name("server.pem"), proxy.ca.with_name("server.key"))
    context.set_alpn_protocols(["h2"])
    hang_up = await asyncio.start_server(
        lambda _, out: out.close(), "127.0.0.1", proxy.port, ssl=context
    )
    async with hang_up:
        agent = processes.agent(proxy.address, "a", "--tls-ca", proxy.ca)
        await asyncio.to_thread(agent.says, "no link to .*working locally")
    assert "client certificate" not in agent.log


async def test_names_go_to_the_systems_resolver_though_grpc_has_started(
    processes, tmp_path, monkeypatch, caplog
):
    list(make_certificates(tmp_path, ["edge.local"], [], 1, False))
    tls = ("--tls-cert", tmp_path / "server.pem", "--tls-key", tmp_path / "server.key")
    server = processes.server("--pace", 0.1, *tls)
    grpc.insecure_channel(server.address).close()
    known, system = {}, socket.getaddrinfo

    def name_service(host, *arguments, **options):
        if host == "edge.local" and host not in known:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return system(known.get(host, host), *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", name_service)
    address = server.address.replace("127.0.0.1", "edge.local")
    async with Agent(address, id="camera", tls_ca=tmp_path / "ca.pem") as agent:
        await until(lambda: "cannot look up edge.local: Name or service not known" in caplog.text)
        known["edge.local"] = "127.0.0.1"
        await until(lambda: agent.stats().connected)
