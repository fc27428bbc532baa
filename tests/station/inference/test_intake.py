"""The limits on size and rate, also for bodies that have not arrived."""

import asyncio
import contextlib
import threading
import time

import pytest

from bs_server.cell.settings import ServerSettings
from bs_server.inference import http_server, intake, service
from bs_server.inference.intake import Intake
from bs_server.inference.messages import Rejection
from bs_server.server import base_station
from tests.station.inference.callers import HANDLERS, SERVICE, channel_to, grpc_infer, http_infer
from tests.support import free_port, until
from whittle_common.program.tls import TlsFiles
from whittle_edge import Scenario


def admits(limits, client, size_bytes=0):
    try:
        with limits.admit(client) as permit:
            permit.hold(size_bytes)
    except Rejection as rejection:
        assert rejection.status == 429
        return False
    return True


def test_requests_without_an_inference_are_limited_for_each_client():
    now = [100.0]
    limits = Intake(lambda: now[0])
    for _ in range(5000):
        with limits.admit("busy") as permit:
            permit.inferred = True
    assert sum(admits(limits, "stubborn") for _ in range(5000)) == pytest.approx(1000, abs=1)
    assert admits(limits, "busy")
    now[0] += 0.25
    assert sum(admits(limits, "stubborn") for _ in range(5000)) == pytest.approx(250, abs=1)


def test_open_requests_and_their_bytes_are_limited_for_each_client_and_in_all():
    limits = Intake(lambda: 0.0)
    with contextlib.ExitStack() as open_requests:
        for _ in range(1024):
            open_requests.enter_context(limits.admit("many"))
        assert not admits(limits, "many")
        for client in "abc":
            for _ in range(8):
                open_requests.enter_context(limits.admit(client)).hold(32_000_000)
            assert not admits(limits, client, 1) and admits(limits, "d", 1)
        for _ in range(8):
            open_requests.enter_context(limits.admit("d")).hold(29_000_000)
        assert not admits(limits, "e", 1)
    assert limits.size_bytes == 0 and admits(limits, "a", 33_000_000)


async def test_bodies_that_stall_take_a_clients_room_until_they_end(monkeypatch):
    monkeypatch.setattr(intake, "BYTES_PER_CLIENT", 1_500_000)
    monkeypatch.setattr(http_server, "_MOST_CONNECTIONS", 3)
    limits = Intake(time.monotonic)
    monkeypatch.setattr(service, "Intake", lambda clock: limits)
    port, done = free_port(), threading.Event()
    http = f"127.0.0.1:{port}"
    settings = ServerSettings(listen="127.0.0.1:0", http=http, handlers=str(HANDLERS))

    async def begin(stated_bytes, sent_bytes):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        head = f"POST /v2/models/echo/infer HTTP/1.1\r\nHost: x\r\nContent-Length: {stated_bytes}"
        writer.write(head.encode() + b"\r\n\r\n" + b" " * sent_bytes)
        stack.callback(writer.close)
        return reader, writer

    async def status_of(reader):
        return int((await reader.readline()).split()[1])

    def never():
        done.wait()
        yield from ()

    async with contextlib.AsyncExitStack() as stack:
        running = await stack.enter_async_context(
            base_station(Scenario(servers=1), settings, TlsFiles())
        )
        channel = stack.enter_context(channel_to(str(running.address)))
        stack.callback(done.set)
        stalled = channel.stream_unary(f"/{SERVICE}/ModelInfer")

        _, writer = await begin(2_000_000, 1_000_000)
        await until(lambda: limits.size_bytes == 1_000_000)
        assert (await asyncio.to_thread(grpc_infer, channel, "echo"))[0] == "RESOURCE_EXHAUSTED"
        writer.close()
        await until(lambda: limits.size_bytes == 0)

        call = stalled.future(never())
        await until(lambda: limits.size_bytes > 0)
        reader, writer = await begin(2_000_000, 1_000_000)
        assert await status_of(reader) == 429
        writer.close()
        call.cancel()
        await until(lambda: limits.size_bytes == 0)
        assert (await asyncio.to_thread(http_infer, http, "echo"))[0] == 200

        monkeypatch.setattr(intake, "TRANSFER_S", 0.1)
        assert await status_of((await begin(10**12, 0))[0]) == 413
        assert await status_of((await begin(100, 99))[0]) == 408
        assert "did not arrive" in await asyncio.to_thread(stalled.future(never()).details)
        assert limits.size_bytes == 0

        await begin(1, 0)
        with pytest.raises(ConnectionError):
            await asyncio.to_thread(http_infer, http, "echo")
