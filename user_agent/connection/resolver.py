"""Looks up stations' names with the system's resolver.

gRPC's own skips the system's name services, and with them `edge.local`. The variable that selects
another is read only once in a process, perhaps before this package has any say.
"""

import ipaddress
import math
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from whittle_common.program.connection import Address

_Result = TypeVar("_Result")
_FRESH_S = 1.5
"""So long an answer serves every stream. A restarted container has a new address."""


def in_thread(work: Callable[[], _Result]) -> "Future[_Result]":
    """Not on the loop's own threads: a look-up that hangs would hold up the process's exit."""
    answer: Future[_Result] = Future()
    answer.set_running_or_notify_cancel()

    def run() -> None:
        try:
            answer.set_result(work())
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return answer


class Resolver:
    """Of one address. `target` is what gRPC should dial, by the last look-up that succeeded."""

    def __init__(self, address: Address) -> None:
        self._address, self.target = address, str(address)
        self._lookup: Future[str | None] | None = None
        self._fresh_until = -math.inf

    def refresh(self) -> "Future[str | None] | None":
        """The look-up to wait for, which gives its error or None. None for an IP address."""
        if _is_numeric(self._address.host):
            return None
        if time.monotonic() >= self._fresh_until:
            self._fresh_until = math.inf
            self._lookup = in_thread(self._look_up)
        return self._lookup

    def _look_up(self) -> str | None:
        host, port = self._address
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            return f"cannot look up {host}: {getattr(error, 'strerror', error)}"
        finally:
            self._fresh_until = time.monotonic() + _FRESH_S
        # A target has one family, so IPv4 addresses go in their IPv6 form.
        hosts = (
            f"{place[0]}%25{place[3]}" if len(place) == 4 and place[3] else str(place[0])
            for *_, place in found
        )
        places = (f"[{ip}]:{port}" if ":" in ip else f"[::ffff:{ip}]:{port}" for ip in hosts)
        self.target = "ipv6:" + ",".join(dict.fromkeys(places))
        return None


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
