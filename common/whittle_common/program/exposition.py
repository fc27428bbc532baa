"""What both programs export to Prometheus alike, and the HTTP server that they do it with."""

import asyncio
import contextlib
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric

from whittle_common.program.certificates import CertificateStore
from whittle_common.program.connection import Address

_ANSWER_S = 5.0

Page = Callable[[dict[str, str]], tuple[str, bytes]]
"""From a request's query to a content type and a body."""


def metrics_page(registry: CollectorRegistry) -> Page:
    return lambda _: (CONTENT_TYPE_PLAIN_0_0_4, generate_latest(registry))


def certificate_expiry(certificates: CertificateStore | None, now_s: float) -> Metric:
    """Of the certificates that the next connection will use. `now_s` is Unix time."""
    family = GaugeMetricFamily(
        "whittle_edge_certificate_expiry_seconds",
        "Time until a certificate expires; negative once it has.",
        labels=["certificate"],
    )
    for role, end in certificates.current().expiry.items() if certificates else ():
        family.add_metric([role], end.timestamp() - now_s)
    return family


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, address: Address, pages: dict[str, Page]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self.pages, self.loop = pages, asyncio.get_running_loop()
        super().__init__(address, _Request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that leaves in mid-answer is no news."""


class _Request(BaseHTTPRequestHandler):
    server: _Server
    timeout = _ANSWER_S

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        if url.path not in self.server.pages:
            self.send_error(HTTPStatus.NOT_FOUND)
            return

        async def read() -> tuple[str, bytes]:
            return self.server.pages[url.path](dict(parse_qsl(url.query)))

        kind, body = asyncio.run_coroutine_threadsafe(read(), self.server.loop).result(_ANSWER_S)
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Nor is a request."""


@contextlib.contextmanager
def serving(listen: str, pages: dict[str, Page]) -> Iterator[Address]:
    """Serve from threads, so that no client can stall a slot. The pages are made on the loop."""
    wanted = Address.parse(listen, "--metrics")
    try:
        server = _Server(wanted, pages)
    except OSError as error:
        raise wanted.cannot_listen(error) from None
    threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
    try:
        yield Address(wanted.host, server.server_address[1])
    finally:
        server.shutdown()
        server.server_close()
