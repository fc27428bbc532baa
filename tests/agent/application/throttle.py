"""A slow link on loopback: a TCP proxy whose connections share one rate in each direction."""

import asyncio
import contextlib
import time

_PIECE_BYTES = 8192


@contextlib.asynccontextmanager
async def slow_link(address, bps):
    """Yields the address to dial, and a list that has an entry for each connection made."""
    host, port = address.rsplit(":", 1)
    free_at, connections, writers = {"up": 0.0, "down": 0.0}, [], []

    async def pump(way, reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(_PIECE_BYTES):
                # A late wake-up may be made up for, so that a busy machine keeps the rate.
                free_at[way] = max(free_at[way], time.monotonic() - 0.02) + 8 * len(data) / bps
                await asyncio.sleep(free_at[way] - time.monotonic())
                writer.write(data)
                await writer.drain()

    async def carry(near_reader, near_writer):
        connections.append(asyncio.current_task())
        far_reader, far_writer = await asyncio.open_connection(host, int(port))
        writers.extend([near_writer, far_writer])
        await asyncio.gather(
            pump("up", near_reader, far_writer), pump("down", far_reader, near_writer)
        )

    server = await asyncio.start_server(carry, "127.0.0.1", 0)
    try:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}", connections
    finally:
        server.close()
        for writer in writers:
            writer.transport.abort()
        await asyncio.gather(*connections, return_exceptions=True)
