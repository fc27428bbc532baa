"""The round trip of an offloaded batch whose handler does nothing, beside a bare call."""

import statistics
import tempfile
import time
from pathlib import Path

from whittle_edge import handler

ITEMS, CALLS = 8, 60


@handler("echo")
def echo(item):
    return item


def batches():
    import grpc

    from benchmarks.echo_baseline import OPTIONS, start_server
    from tests.live.raw import RawAgent
    from tests.support import Processes
    from whittle_common.protocol import codec
    from whittle_common.protocol.messages import Batch, Grant

    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        server = processes.server("--pace", 0.08, "--servers", 1, "--handlers", __file__)
        bare = processes.enter_context(start_server()).stdout.readline().strip()
        bare_call = processes.enter_context(grpc.insecure_channel(bare, OPTIONS)).unary_unary(
            "/Echo/Call"
        )
        channel = processes.enter_context(grpc.insecure_channel(server.address, OPTIONS))
        offload = channel.unary_unary(codec.OFFLOAD, codec.encode_batch, codec.decode_result)
        agent = processes.enter_context(RawAgent(server.address)).join("timer")
        for size in (1_000, 64_000, 1_000_000):
            items, payload, ours, theirs = [bytes(size // ITEMS)] * ITEMS, bytes(size), [], []
            while len(ours) < CALLS:
                agent.report()
                if (decision := agent.decision()).granted == b"\1":
                    grant = Grant(agent.epoch, decision.slot, "timer", agent.token)
                    ours.append(timed(offload, Batch(grant, "echo", items, 1.0)))
                    # Both are timed after a pause, as a batch is in real use.
                    time.sleep(0.02)
                    theirs.append(timed(bare_call, payload))
            ours_ms, theirs_ms = (1000 * statistics.median(times) for times in (ours, theirs))
            yield (
                f"{size:,} bytes each way: bare call {theirs_ms:.2f} ms, "
                f"batch {ours_ms:.2f} ms, {ours_ms / theirs_ms:.1f} x"
            )


def timed(call, request):
    began = time.perf_counter()
    call(request)
    return time.perf_counter() - began
