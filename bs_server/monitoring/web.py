"""The HTTP side of a server: /metrics, the live page and its data."""

import asyncio
import contextlib
import json
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs, urlsplit

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from bs_server.monitoring.history import SAMPLE_S, History
from bs_server.monitoring.metrics import Metrics
from bs_server.service import Service
from bs_server.station import Station
from whittle_common.program.connection import Address
from whittle_common.program.process import Alarm

_ANSWER_S = 5.0
_ASSETS = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}

Answer = tuple[str, bytes] | None


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, address: Address, answer: Callable[[str], Answer]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self.answer = answer
        super().__init__(address, _Request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that leaves in mid-answer is no news."""


class _Request(BaseHTTPRequestHandler):
    server: _Server
    timeout = _ANSWER_S

    def do_GET(self) -> None:
        answer = self.server.answer(self.path)
        if answer is None:
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", answer[0])
        self.send_header("Content-Length", str(len(answer[1])))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(answer[1])

    def log_message(self, format: str, *args: Any) -> None:
        """Nor is a request."""


@contextlib.contextmanager
def monitoring(listen: str, station: Station, service: Service) -> Iterator[Address]:
    """Serve from threads, so that no client can stall a slot. Only the loop reads the station."""
    wanted, loop = Address.parse(listen, "--metrics"), asyncio.get_running_loop()
    metrics, history = Metrics(station), History(station, time.monotonic())
    service.on_slot.append(metrics.observe_slot)

    def sample() -> None:
        history.sample(time.monotonic())
        sampler.set(time.monotonic() + SAMPLE_S)

    async def read(path: str, query: str) -> Answer:
        if path == "/metrics":
            return CONTENT_TYPE_PLAIN_0_0_4, generate_latest(metrics.registry)
        if path == "/state.json":
            search = parse_qs(query).get("search", [""])[0]
            return "application/json", json.dumps(history.state(search, time.monotonic())).encode()
        return None

    def answer(target: str) -> Answer:
        url = urlsplit(target)
        if url.path in _ASSETS:
            name, kind = _ASSETS[url.path]
            return f"{kind}; charset=utf-8", files(__package__).joinpath(name).read_bytes()
        return asyncio.run_coroutine_threadsafe(read(url.path, url.query), loop).result(_ANSWER_S)

    try:
        server = _Server(wanted, answer)
    except OSError as error:
        raise wanted.cannot_listen(error) from None
    sampler = Alarm(sample)
    sampler.set(time.monotonic() + SAMPLE_S)
    threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
    try:
        yield Address(wanted.host, server.server_address[1])
    finally:
        sampler.set(float("inf"))
        server.shutdown()
        server.server_close()
