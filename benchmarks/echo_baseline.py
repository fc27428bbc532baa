"""Bare grpc.aio on uvloop: a connection per agent, and one message each way per slot.

python benchmarks/echo_baseline.py AGENTS SLOTS    prints agent-slots a second
python benchmarks/echo_baseline.py                 serves until its input closes
"""

import asyncio
import resource
import subprocess
import sys
import time

import grpc
import uvloop

OPTIONS = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]


async def serve():
    async def stream(_, context):
        while (message := await context.read()) is not grpc.aio.EOF:
            await context.write(message)

    async def call(message, _):
        return message

    methods = {
        "Stream": grpc.stream_stream_rpc_method_handler(stream),
        "Call": grpc.unary_unary_rpc_method_handler(call),
    }
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("Echo", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f"127.0.0.1:{port}", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await server.stop(None)


def start_server():
    """Use it as a context manager; the first line of its output is its address."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__], **pipes)


async def load(address, agents, slots):
    async def exchange(call, times):
        for _ in range(times):
            await call.write(bytes(32))
            await call.read()

    channels, calls = [], []
    for _ in range(agents):
        channels.append(grpc.aio.insecure_channel(address, OPTIONS))
        calls.append(channels[-1].stream_stream("/Echo/Stream")())
        await exchange(calls[-1], 1)
    # No barrier between slots: the agents run as fast as they can.
    began = time.perf_counter()
    await asyncio.gather(*(exchange(call, slots) for call in calls))
    print(agents * slots / (time.perf_counter() - began))
    for channel in channels:
        await channel.close()


if __name__ == "__main__":
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 10_000), most_files))
    if len(sys.argv) == 1:
        uvloop.run(serve())
    else:
        with start_server() as process:
            uvloop.run(load(process.stdout.readline().strip(), *map(int, sys.argv[1:])))
