"""What both programs export to Prometheus alike, and the HTTP server that they do it with."""

import asyncio
import contextlib
import logging
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from whittle_common.program.certificates import CertificateStore
from whittle_common.program.connection import Address
from whittle_common.program.logs import LimitedLog

PREFIX = "whittle_edge_"
_ANSWER_S = 5.0
_REST = 4
"""After a page, as a multiple of the time that it took: readers get a fifth of the loop at most."""

_Values = float | Mapping[Any, float]
Page = Callable[[dict[str, str]], tuple[str, bytes]]
"""From a request's query to a content type and a body."""


def metrics_page(registry: CollectorRegistry) -> Page:
    return lambda _: (CONTENT_TYPE_PLAIN_0_0_4, generate_latest(registry))


def counter(name: str, text: str, values: _Values, labels: Sequence[str] = ()) -> Metric:
    """With `labels`, `values` maps their values to numbers."""
    return _filled(CounterMetricFamily(PREFIX + name, text, labels=labels), values)


def gauge(name: str, text: str, values: _Values, labels: Sequence[str] = ()) -> Metric:
    return _filled(GaugeMetricFamily(PREFIX + name, text, labels=labels), values)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, values: _Values) -> Metric:
    for labels, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        family.add_metric(list(map(str, labels)), value)
    return family


def certificate_expiry(certificates: CertificateStore, now_s: float) -> Metric:
    """Of the certificates that the next connection will use. `now_s` is Unix time."""
    expiry = certificates.current().expiry
    left_s = {(role,): end.timestamp() - now_s for role, end in expiry.items()}
    text = "Time until a certificate expires; negative once it has."
    return gauge("certificate_expiry_seconds", text, left_s, ["certificate"])


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, address: Address, pages: dict[str, Page]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self.pages, self.loop = pages, asyncio.get_running_loop()
        self.log = LimitedLog(logging.getLogger("whittle_edge"))
        self._turn, self._rested_at = asyncio.Lock(), 0.0
        super().__init__(address, _Request)

    def make(self, path: str, query: dict[str, str]) -> tuple[str, bytes]:
        """On the loop, which owns what the pages show."""

        async def in_turn() -> tuple[str, bytes]:
            async with self._turn:
                await asyncio.sleep(self._rested_at - time.monotonic())
                began_s = time.thread_time()
                page = self.pages[path](query)
                self._rested_at = time.monotonic() + _REST * (time.thread_time() - began_s)
                return page

        making = asyncio.run_coroutine_threadsafe(in_turn(), self.loop)
        try:
            return making.result(_ANSWER_S)
        finally:
            making.cancel()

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

        try:
            kind, body = self.server.make(url.path, dict(parse_qsl(url.query)))
        except TimeoutError:
            self.server.log.warning("busy", "too busy to make the page %s", url.path)
            self.send_error(HTTPStatus.SERVICE_UNAVAILABLE)
            return
        except Exception:
            self.server.log.error(url.path, "the page %s failed", url.path)
            self.send_error(HTTPStatus.INTERNAL_SERVER_ERROR)
            return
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
