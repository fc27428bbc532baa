"""Large items over slow links, through a throttling proxy."""

import random
import zlib

import pytest

from tests.agent.application.throttle import slow_link
from whittle_edge import Agent


@pytest.mark.parametrize(("size_bytes", "bps", "count"), [(400_000, 20e6, 10), (1_200_000, 2e6, 1)])
async def test_an_item_that_outlasts_a_slot_and_a_keepalive_arrives(edge, size_bytes, bps, count):
    items = [random.Random(number).randbytes(size_bytes) for number in range(count)]
    async with (
        slow_link(edge.address, bps) as (address, connections),
        Agent(address, id=f"far-{size_bytes}") as agent,
    ):
        outcome = await agent.submit("checksum", items, deadline_s=50)
        assert len(connections) == 2, "a connection was given up"
    assert outcome.results == list(map(zlib.crc32, items))
    assert outcome.offloaded == count


@pytest.mark.slow
async def test_so_does_a_large_result(edge):
    item = random.Random(0).randbytes(1_200_000)
    async with slow_link(edge.address, 2e6) as (address, connections), Agent(address) as agent:
        outcome = await agent.submit("mirror", [item], deadline_s=50)
        assert len(connections) == 2, "a connection was given up"
    assert outcome.results == [item]
