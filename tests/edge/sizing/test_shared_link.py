"""The link's state machine, and the proxy that drives it with real bytes."""

import asyncio
import contextlib
import math
import random
import signal
import socket
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import execute, free_port, write
from whittle_common.base.errors import InputError
from whittle_edge.sizing.link import Flow
from whittle_edge.sizing.proxy import Proxy
from whittle_edge.sizing.radio_log import build_link
from whittle_edge.sizing.workload import LinkSettings


def arrivals(sends, **link):
    """For each (time, flow, bytes) that is sent up, when it arrives."""
    up, flows, arrived = build_link(LinkSettings(**link)).up, {}, {}
    for number, (at_s, flow, size_bytes) in enumerate([*sends, (math.inf, None, 0)]):
        while (now := up.due) < at_s:
            arrived |= dict.fromkeys(up.advance(now), now)
        if flow is not None:
            up.send(flows.setdefault(flow, Flow()), size_bytes, number, at_s)
    return [arrived[number] for number in range(len(sends))]


def test_a_packet_takes_its_bytes_over_the_rate_and_half_the_round_trip():
    assert arrivals([(1, "a", 50_000)], uplink_mbps=8, round_trip_ms=60) == [pytest.approx(1.08)]


def test_flows_take_turns_so_a_small_packet_passes_a_large_one():
    large, small, other = arrivals(
        [(0, "a", 40_000), (0, "b", 4000), (0, "c", 40_000)], uplink_mbps=8
    )
    assert (small, large, other) == pytest.approx((0.008, 0.080, 0.084))


def test_nothing_is_sent_in_an_outage():
    link = {"outage_ms": 200, "outage_every_s": 1}
    assert arrivals([(0.5, "a", 1), (0.9, "a", 1), (1.85, "a", 1)], **link) == [0.5, 1, 2]
    assert arrivals([(0.7, "a", 200_000)], uplink_mbps=8, **link) == [pytest.approx(1.1)]


def test_jitter_spreads_the_delay_evenly_about_its_mean():
    sends = [(second, "a", 1) for second in range(500)]
    times = arrivals(sends, round_trip_ms=40, jitter_ms=10)
    delays_ms = [1000 * (at_s - second) for second, at_s in enumerate(times)]
    assert (min(delays_ms), sum(delays_ms) / 500, max(delays_ms)) == pytest.approx(
        (10, 20, 30), abs=0.6
    )


def test_a_radio_log_sets_the_rate_and_repeats(tmp_path):
    rows = [f"{tenth / 10},{8 if tenth < 10 else 0 if tenth < 20 else 16}" for tenth in range(30)]
    log = write(tmp_path / "log.csv", "\n".join(["time,UL", *rows]))
    link = {"channel": log, "map": "rate_bps=UL", "unit": "rate_bps=Mbit/s"}
    assert arrivals([(0, "a", 2e6), (3, "a", 500_000)], **link) == pytest.approx([2.5, 3.5])
    with pytest.raises(InputError, match="never reaches 1 kbit/s"):
        build_link(LinkSettings(channel=log, map="rate_bps=UL", unit="rate_bps=bit/s"))


def test_a_mahimahi_trace_and_a_log_of_signal_give_their_rates(tmp_path):
    trace = write(tmp_path / "trace.up", "".join(f"{ms}\n" for ms in range(1, 1001)))
    assert arrivals([(0, "a", 750_000)], channel=trace) == [pytest.approx(0.5, rel=0.02)]
    snr = write(tmp_path / "snr.csv", "time,snr_db\n0,0\n1,0\n2,0\n")
    # At 0 dB Shannon's rate is the bandwidth, which in the model is 1 MHz.
    assert arrivals([(0, "a", 125_000)], channel=snr) == [pytest.approx(1)]


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.floats(0, 0.2), st.integers(0, 3), st.integers(1, 30_000)), min_size=1)
)
def test_flows_keep_their_order_and_the_link_never_idles_or_hurries(sends):
    sends, free_at = sorted(sends), 0.0
    for at_s, _, size_bytes in sends:
        free_at = max(free_at, at_s) + size_bytes / 1e6
    assert max(arrivals(sends, uplink_mbps=8)) == pytest.approx(free_at)
    jittered = arrivals(sends, uplink_mbps=8, round_trip_ms=40, jitter_ms=20)
    for flow in range(4):
        own = [at_s for at_s, send in zip(jittered, sends, strict=True) if send[1] == flow]
        assert own == sorted(own)


@contextlib.asynccontextmanager
async def linked(serve, **link):
    """Yields a function that connects, through a link, to a server that runs `serve`."""
    server, writers = await asyncio.start_server(serve, "127.0.0.1", 0), []
    async with Proxy(build_link(LinkSettings(**link))) as proxy:
        address = await proxy.route(":0", f":{server.sockets[0].getsockname()[1]}")

        async def connect():
            reader, writer = await asyncio.open_connection(*address.split(":"))
            writers.append(writer)
            return reader, writer

        yield connect, proxy
    server.close()
    for writer in writers:
        writer.transport.abort()


async def echo_at_the_end(reader, writer):
    writer.write(await reader.read())
    writer.close()


async def test_every_connection_gets_its_own_bytes_back_whole_and_no_sooner_than_asked():
    async def exchange(data):
        reader, writer = await connect()
        writer.write(data)
        writer.write_eof()
        return await reader.read()

    sent = [random.Random(number).randbytes(10_000 * number) for number in range(20)]
    link = {"uplink_mbps": 80, "round_trip_ms": 100, "jitter_ms": 10, "buffer_kb": 16}
    async with linked(echo_at_the_end, **link) as (connect, proxy):
        began = time.monotonic()
        assert await asyncio.gather(*map(exchange, sent)) == sent
        assert time.monotonic() - began > sum(map(len, sent)) / 10e6 + 0.079
        assert proxy.link.up.sent_bytes == proxy.link.down.sent_bytes == sum(map(len, sent))


@pytest.mark.parametrize(("link", "most_bytes"), [({"uplink_mbps": 0.1}, 2e6), ({}, 20e6)])
async def test_a_slow_link_or_a_reader_that_stalls_holds_the_sender_up(link, most_bytes):
    stalled = []
    async with linked(lambda *streams: stalled.append(streams), **link) as (connect, _):
        (_, writer), taken_bytes = await connect(), 0
        with pytest.raises(TimeoutError):
            while taken_bytes < most_bytes:
                writer.write(bytes(100_000))
                await asyncio.wait_for(writer.drain(), 0.3)
                taken_bytes += 100_000


async def test_a_connection_to_a_station_that_is_away_is_closed(caplog):
    async with Proxy(build_link(LinkSettings(round_trip_ms=10))) as proxy:
        address = await proxy.route(":0", f":{free_port()}")
        reader, writer = await asyncio.open_connection(*address.split(":"))
        assert await reader.read() == b""
        writer.close()
    assert "cannot reach" in caplog.text


def test_the_command_carries_bytes_and_ends_on_a_signal(processes):
    with socket.create_server(("127.0.0.1", 0)) as server:
        places = ("--listen", ":0", "--to", f":{server.getsockname()[1]}")
        link = processes.start("whittle-edge", "link", *places, "--uplink-mbps", 16)
        port = int(link.says(r"listening on 127.0.0.1:(\d+): ")[1])
        with socket.create_connection(("127.0.0.1", port)) as near, server.accept()[0] as far:
            near.sendall(bytes(100_000))
            assert far.recv(100_000, socket.MSG_WAITALL) == bytes(100_000)
            taken = execute("whittle-edge", "link", "--listen", f":{port}", *places[2:])
            assert taken.returncode == 2 and "already in use" in taken.stderr
            link.send_signal(signal.SIGTERM)
            assert link.wait() == 0
    assert link.output == "1 connections, 0.1 MB up, 0.0 MB down\n"
