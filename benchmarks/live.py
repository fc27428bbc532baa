"""Real agents over loopback gRPC, beside a bare echo."""

from benchmarks.timing import in_turns
from harness.processes import ROOT, execute, json_of


def echo_rate():
    return float(execute("python", ROOT / "benchmarks" / "echo_baseline.py", 1000, 40).stdout)


def rate(users, slots, per_stream):
    figures = json_of("loadtest", "--users", users, "--slots", slots, "--per-stream", per_stream)
    return users * figures["slots_per_second"]


def paced(users, pace_s, slots, per_stream):
    flags = ("--users", users, "--slots", slots, "--pace", pace_s, "--per-stream", per_stream)
    figures = json_of("loadtest", *flags)
    late = figures["late_reports"] / (users * figures["slots"])
    return (
        f"{users:,} users, {per_stream:,} a stream, {1000 * pace_s:g} ms slots: "
        f"{late:.2%} late over {figures['slots']} slots, "
        f"p99 slot {figures['slot_p99_ms']:.0f} ms, server {figures['server_rss_mb']:.0f} MB"
    )


def connections():
    echo, single, packed = in_turns(
        echo_rate, lambda: rate(1000, 40, 1), lambda: rate(100_000, 200, 5000)
    )
    yield f"bare echo, 1,000 connections: {echo:,.0f} agent-slots/s"
    yield f"1,000 agents, a connection each: {single:,.0f} user-slots/s, {single / echo:.2f} x"
    yield f"100,000 users, 5,000 a stream: {packed:,.0f} user-slots/s, {packed / echo:.0f} x"
    yield paced(300, 0.2, 100, 1)
    yield paced(100_000, 0.1, 200, 5000)


BENCHMARKS = {"connections": connections}
