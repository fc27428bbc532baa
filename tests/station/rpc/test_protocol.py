"""What crosses the wire, and what a server makes of bad agents."""

import contextlib
import json
import math
import re
import resource
import shutil
import struct
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from tests.station.rpc.raw import ATTEND, OPTIONS, RawAgent, doubles
from tests.support import ROOT, Processes, fetch, wait_for, write
from whittle_common.base import limits
from whittle_common.protocol import whittle_edge_pb2 as pb
from whittle_edge import simulate

Code = grpc.StatusCode


@contextlib.contextmanager
def recording_server(slots, policy):
    """A server that grants nothing, and keeps every byte that it is sent."""
    received = []

    def attend(requests, context):
        received.append(next(requests))
        rules = {"policy": policy, "penalty": "step", "alpha": 5, "discount": 0.99}
        yield pb.StationMessage(welcome=pb.Welcome(epoch=7, started=True, **rules))
        for slot, request in enumerate(requests):
            received.append(request)
            if slot < slots:
                following = slot + 1 if slot + 1 < slots else None
                decision = pb.Decision(epoch=7, slot=slot, granted=b"\0", next_slot=following)
                yield pb.StationMessage(decision=decision)

    serialize = pb.StationMessage.SerializeToString
    call = {"Attend": grpc.stream_stream_rpc_method_handler(attend, None, serialize)}
    handler = grpc.method_handlers_generic_handler("whittle_edge.v1.BaseStation", call)
    server = grpc.server(ThreadPoolExecutor(2), [handler])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield f"127.0.0.1:{port}", received
    server.stop(None)


def test_with_counters_off_nothing_about_a_task_but_its_bid_leaves_the_agent(processes):
    with recording_server(30, "whittle") as (address, received):
        assert processes.agent(address, "user-0", "--no-counters").wait() == 0
    hello = pb.AgentMessage.FromString(received[0]).hello
    assert [field.name for field, _ in hello.ListFields()] == [
        "names",
        "token",
        "adapts",
        "heeds_params",
        "heeds_traits",
    ]
    bids = [pb.AgentMessage.FromString(data).report.bids for data in received[1:]]
    assert len(bids) == 31
    assert {len(bid) for bid in bids} == {0, 8}
    for slot, (data, bid) in enumerate(zip(received[1:], bids, strict=True)):
        bare = pb.Report(epoch=7, slot=slot, bidding=bytes([bool(bid)]), bids=bid)
        assert data == pb.AgentMessage(report=bare).SerializeToString()


def test_an_agent_runs_no_file_that_a_server_names(processes, tmp_path):
    planted = write(tmp_path / "planted.py", "open('ran', 'w').close()\ndef x(tasks): pass\n")
    with recording_server(1, f"{planted.name}:x") as (address, _):
        agent = processes.agent(address, "a", cwd=tmp_path)
        assert agent.wait() == 2
    assert "'planted.py:x', which this agent lacks" in agent.log
    assert not (tmp_path / "ran").exists()


def test_a_deployment_by_hand_gives_the_simulators_summary(processes, tmp_path):
    policy = f"{ROOT / 'examples' / 'my_policy.py'}:triage"
    copy = shutil.copy(ROOT / "examples" / "my_policy.py", tmp_path)
    server = processes.server("--expect", 9, "--slots", 40, "--policy", policy, "--json")
    proxy = {"http_proxy": "http://127.0.0.1:1", "grpc_proxy": "http://127.0.0.1:1"}
    flags = ("--policy", f"{copy}:triage")
    agents = [
        processes.agent(server.address, "user", "--count", 8, "--per-stream", 3, *flags),
        processes.agent(server.address, "user-8", *flags, env=proxy),
    ]
    assert [process.wait() for process in (server, *agents)] == [0, 0, 0]
    expected = simulate(users=9, slots=40, policy=policy).summary | {
        "policy": "my_policy.py:triage"
    }
    summary = json.loads(server.output)
    assert summary == pytest.approx({key: expected[key] for key in summary})


def test_agents_take_their_own_part_of_shared_files(processes, tmp_path):
    tasks = write(tmp_path / "t.csv", "user,arrival,duration,subtasks\na,0,9,30\nb,1,9,20\n")
    log = write(tmp_path / "log.csv", "time,user,rate_bps\n0,a,1e6\n1,a,0\n0,b,2e5\n1,b,3e6\n")
    server = processes.server("--expect", 2, "--slots", 10, "--json")
    for name in "ab":
        processes.agent(server.address, name, "--tasks", tasks, "--channel", log)
    stranger = processes.agent(server.address, "c", "--tasks", tasks)
    assert (server.wait(), stranger.wait()) == (0, 2)
    assert "the files have no user 'c'" in stranger.log
    expected = simulate(tasks=tasks, channel=log).summary["reward"]
    assert json.loads(server.output)["reward"] == pytest.approx(expected)
    assert processes.agent(server.address, "c", "--channel", log).says("working locally")


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    """One server on the wall clock, with honest users in it throughout."""
    with Processes(tmp_path_factory.mktemp("cell")) as processes:
        server = processes.server("--pace", 0.25, "--servers", 50, "--max-users", 30, "--log-json")
        processes.agent(server.address, "honest", "--count", 3)
        server.holds(3)
        yield server
        server.holds(3)
        assert server.runs(2)["slots_total"] >= 2


BAD_REPORTS = [
    ("not_finite", {"bids": doubles(math.nan)}),
    ("not_finite", {"bids": doubles(math.inf)}),
    ("missing_bid", {"bids": b""}),
    ("missing_bid", {"bidding": b"", "bids": b""}),
    ("wrong_users", {"bidding": b"\1\1", "bids": doubles(1, 1)}),
    ("wrong_slot", {"slot": 2**63}),
    ("wrong_epoch", {"epoch": 1}),
]


@pytest.mark.parametrize(("reason", "fields"), BAD_REPORTS)
def test_a_bad_bid_wins_nothing_though_servers_stand_idle(cell, reason, fields):
    before = cell.metrics()[f"rejected_total:{reason}"]
    with RawAgent(cell.address).join(f"bad-{reason}-{len(str(fields))}") as agent:
        while cell.metrics()[f"rejected_total:{reason}"] < before + 2:
            agent.report(**fields)
            assert agent.decision().granted == b"\0"
        # A bid of zero is a bid, and this stream can win with one.
        wait_for(lambda: agent.report(bids=doubles(0)) or agent.decision().granted == b"\1")


def test_impossible_stlw_states_win_nothing_and_do_not_stall_the_virtual_clock(processes):
    server = processes.server("--expect", 1, "--policy", "stlw")
    work = struct.Struct("<q").pack
    states = [{}, {"slack": doubles(0)}, {"slack": doubles(-9), "subtasks": work(2)}]
    with RawAgent(server.address).join("a") as agent:
        for state in [*states, {"slack": doubles(0), "subtasks": work(2)}]:
            agent.report(**state)
            assert agent.decision().granted == bytes([state not in states])
        assert server.metrics()["rejected_total:impossible_state"] == 3


@pytest.mark.parametrize("counters", [{"completed": -1}, {"reward": math.nan}, {"missed": 1e300}])
def test_impossible_counters_reach_no_metric(cell, counters):
    before = cell.metrics()["rejected_total:bad_counters"]
    with RawAgent(cell.address).join(f"liar-{next(iter(counters))}") as agent:
        agent.report(counters=pb.Counters(**counters))
        cell.reaches("rejected_total:bad_counters", before + 1)
        assert np.abs(list(cell.metrics().values())).max() < 1e15


def many(count):
    return [f"n{number}" for number in range(count)]


@pytest.mark.parametrize(
    ("reason", "misdeed", "code", "complaint"),
    [
        ("malformed", lambda a: a.send(b"\xff\xff"), Code.INVALID_ARGUMENT, "no whittle_edge.v1"),
        ("malformed", lambda a: a.send(report=pb.Report()), Code.INVALID_ARGUMENT, "say hello"),
        ("malformed", lambda a: a.join("m1").hello("m2"), Code.INVALID_ARGUMENT, "only once"),
        ("malformed", lambda a: a.join("m3").report(bids=b"odd"), Code.INVALID_ARGUMENT, "whole"),
        (
            "oversized",
            lambda a: a.send(bytes(5 << 20)),
            Code.RESOURCE_EXHAUSTED,
            "limit of 4,194,304",
        ),
        ("bad_name", lambda a: a.hello("x" * 129), Code.INVALID_ARGUMENT, "longer than 128"),
        ("bad_name", lambda a: a.hello("a\nb"), Code.INVALID_ARGUMENT, "control character"),
        ("bad_name", lambda a: a.hello("a", "a"), Code.INVALID_ARGUMENT, "all different"),
        ("name_in_use", lambda a: a.hello("honest-1"), Code.ALREADY_EXISTS, "'honest-1' is in use"),
        ("cell_full", lambda a: a.hello(*many(28)), Code.RESOURCE_EXHAUSTED, "takes 30 users"),
        ("stream_too_large", lambda a: a.hello(*many(10_001)), Code.RESOURCE_EXHAUSTED, "10,000"),
        (
            "flooding",
            lambda a: [a.join("f"), *(a.report() for _ in range(5 * limits.MESSAGE_BURST))],
            Code.RESOURCE_EXHAUSTED,
            "too many messages",
        ),
    ],
)
def test_a_stream_past_a_limit_is_ended_with_the_cause(cell, reason, misdeed, code, complaint):
    before = cell.metrics()[f"rejected_total:{reason}"]
    with RawAgent(cell.address) as agent:
        misdeed(agent)
        status, text = agent.ending()
    assert status is code
    assert complaint in text
    assert cell.metrics()[f"rejected_total:{reason}"] == before + 1


def test_a_message_too_large_even_to_read_ends_only_its_own_stream(cell):
    with RawAgent(cell.address).join("huge") as agent:
        agent.send(bytes(20 << 20))
        assert agent.ending()[0] is Code.RESOURCE_EXHAUSTED
    cell.holds(3)


def test_health_and_reflection_are_the_standard_ones(cell):
    with grpc.insecure_channel(cell.address, OPTIONS) as channel:
        for service in ("", "whittle_edge.v1.BaseStation"):
            answer = health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest(service=service)
            )
            assert answer.status == answer.SERVING
        database = ProtoReflectionDescriptorDatabase(channel)
        assert "whittle_edge.v1.BaseStation" in database.get_services()
        described = database.FindFileContainingSymbol("whittle_edge.v1.BaseStation")
        assert [method.name for method in described.service[0].method] == [
            "Attend",
            "Offload",
            "Work",
        ]


def test_logs_are_json_lines_on_request(cell):
    entries = [json.loads(line) for line in cell.log.splitlines()]
    assert entries[0]["level"] == "info"
    assert re.match("listening on", entries[0]["message"])


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_metrics_pass_promtool_and_have_no_series_per_user(cell):
    series = set(cell.metrics())
    with RawAgent(cell.address).join(*many(20)):
        text = fetch(cell.page + "metrics")
        assert set(cell.metrics()) == series
    assert "honest" not in text
    assert subprocess.run(["promtool", "check", "metrics"], input=text.encode()).returncode == 0


def test_calls_that_never_say_hello_do_not_fill_the_cell(processes):
    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (110, 110))

    server = processes.server("--pace", 0.1, preexec_fn=few_files)
    with RawAgent(server.address) as mute, RawAgent(server.address) as sound:
        never = threading.Event()
        attend = mute.channel.stream_stream(ATTEND)
        calls = [attend(iter(never.wait, True)) for _ in range(20)]
        try:
            mute.join("on the same connection")
            assert sound.join("sound").epoch
            assert not any(call.done() for call in calls)
        finally:
            never.set()


def test_a_message_that_grpc_itself_refuses_leaves_no_traceback(cell):
    # The station's own status races with gRPC's, and loses only now and then.
    for attempt in range(20):
        with RawAgent(cell.address) as agent:
            agent.join(f"huge-{attempt}").send(bytes(34_000_000))
            assert agent.ending()[0] is grpc.StatusCode.RESOURCE_EXHAUSTED
    cell.runs(3)
    assert "Traceback" not in cell.log
