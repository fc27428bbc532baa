"""Large items over slow links, through the link emulator."""

import contextlib
import random
import zlib

import pytest

from whittle_edge import Agent
from whittle_edge.sizing.link import SharedLink
from whittle_edge.sizing.proxy import Proxy
from whittle_edge.sizing.workload import LinkSettings


@contextlib.asynccontextmanager
async def slow_link(to, bps):
    settings = LinkSettings(uplink_mbps=bps / 1e6, downlink_mbps=bps / 1e6)
    async with Proxy(SharedLink(settings)) as proxy:
        yield str(await proxy.route("127.0.0.1:0", to)), proxy


@pytest.mark.parametrize(("size_bytes", "bps", "count"), [(400_000, 20e6, 10), (1_200_000, 2e6, 1)])
async def test_an_item_that_outlasts_a_slot_and_a_keepalive_arrives(edge, size_bytes, bps, count):
    items = [random.Random(number).randbytes(size_bytes) for number in range(count)]
    async with (
        slow_link(edge.address, bps) as (address, proxy),
        Agent(address, id=f"far-{size_bytes}") as agent,
    ):
        outcome = await agent.submit("checksum", items, deadline_s=50)
        assert proxy.connections == 2, "a connection was given up"
    assert outcome.results == list(map(zlib.crc32, items))
    assert outcome.offloaded == count


@pytest.mark.slow
async def test_so_does_a_large_result(edge):
    item = random.Random(0).randbytes(1_200_000)
    async with slow_link(edge.address, 2e6) as (address, proxy), Agent(address) as agent:
        outcome = await agent.submit("mirror", [item], deadline_s=50)
        assert proxy.connections == 2, "a connection was given up"
    assert outcome.results == [item]
