"""Real servers and agents, killed, frozen and restarted."""

import asyncio
import re
import signal
import socket

import grpc
import psutil
import pytest

from tests.station.rpc.raw import ATTEND, RawAgent
from tests.support import execute, free_port, json_of, wait_for
from whittle_common.protocol import whittle_edge_pb2 as pb

PACE = ("--pace", 0.2)


def test_a_frozen_agent_delays_nobody_is_dropped_and_comes_back(processes):
    server = processes.server(*PACE, "--servers", 2)
    processes.agent(server.address, "steady", "--count", 5)
    frozen = processes.agent(server.address, "frozen")
    server.holds(6)
    before = server.metrics()
    frozen.send_signal(signal.SIGSTOP)
    server.holds(5)
    after = server.metrics()
    assert after["late_reports_total"] > before["late_reports_total"]
    assert after["grants_total"] > before["grants_total"] + 10
    frozen.send_signal(signal.SIGCONT)
    server.holds(6)


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGSTOP])
def test_a_restarted_agent_gets_its_name_back(processes, sent):
    server = processes.server(*PACE)
    first = processes.agent(server.address, "camera")
    server.holds(1)
    first.send_signal(sent)
    with RawAgent(server.address).join("camera") as second:
        assert second.decision().epoch == second.epoch
        assert server.metrics()["rejected_total:name_in_use"] == 0


def test_a_second_agent_with_a_name_in_use_is_refused_and_the_first_stays(processes):
    server = processes.server(*PACE)
    first = processes.agent(server.address, "camera")
    first.says("joined")
    second = processes.agent(server.address, "camera")
    assert second.wait() == 2
    assert "'camera' is in use" in second.log
    assert first.log.count("joined") == 1
    assert server.metrics()["agents_connected"] == 1


def test_agents_start_first_work_alone_and_find_each_new_server(processes):
    port = free_port()
    agent = processes.agent(f"127.0.0.1:{port}", "a", "--count", 20, "--slot-seconds", 0.01)
    agent.says("working locally")
    server = processes.server(*PACE, "--servers", 0, port=port)
    agent.says("policy whittle")
    server.holds(20)
    # With no server there was nobody to report to, so those tasks are counted now.
    server.reaches("tasks_total:missed", 1)
    server.kill()
    server.wait()
    server = processes.server("--pace", 0.05, "--policy", "stlw", port=port)
    agent.says("policy stlw")
    server.holds(20)
    server.reaches("tasks_total:completed", 20)
    assert re.findall(r"policy (\w+)", agent.log) == ["whittle", "stlw"]


def test_an_agent_notices_a_frozen_server_and_both_go_on_afterwards(processes):
    server = processes.server(*PACE)
    agent = processes.agent(server.address, "a", "--count", 5)
    agent.says("joined")
    server.send_signal(signal.SIGSTOP)
    agent.says("no link")
    server.send_signal(signal.SIGCONT)
    wait_for(lambda: agent.log.count("joined") >= 2)
    server.reaches("grants_total", server.metrics()["grants_total"] + 1)
    assert server.metrics()["skipped_slots_total"] > 0


@pytest.mark.parametrize("frozen", ["server", "agent"])
def test_sigterm_ends_either_program_with_status_0_beside_a_frozen_peer(processes, frozen):
    server = processes.server("--pace", 0.01)
    agent = processes.agent(server.address, "a", "--count", 3)
    server.holds(3)
    peer, ours = (server, agent) if frozen == "server" else (agent, server)
    peer.send_signal(signal.SIGSTOP)
    ours.terminate()
    assert ours.wait() == 0
    assert "Traceback" not in ours.log


def test_on_the_virtual_clock_a_missing_agent_ends_the_run_by_name(processes):
    server = processes.server("--expect", 2, "--timeout", 1.5)
    with RawAgent(server.address).join("present") as present:
        with RawAgent(server.address).join("lost") as lost:
            present.report()
            lost.report()
            present.decision()
        present.report()
        assert server.wait() == 1
    assert "error: no bid for slot 1 from 'lost' within 1.5 s" in server.log


def test_on_the_virtual_clock_agents_that_never_come_end_the_run(processes):
    server = processes.server("--expect", 3, "--timeout", 0.5)
    with RawAgent(server.address).join("early"):
        assert server.wait() == 1
    assert "only 1 of the 3 expected users" in server.log


@pytest.mark.parametrize("flag", ["--listen", "--metrics"])
def test_a_port_in_use_is_a_clear_error(processes, flag):
    taken = processes.server(*PACE).address
    done = execute("bs-server", *PACE, "--listen", "127.0.0.1:0", flag, taken)
    assert done.returncode == 2
    assert done.stderr == f"error: cannot listen on {taken}: the port is already in use\n"


def test_listeners_bind_loopback_unless_told_and_warn_beyond_it(processes):
    local = processes.server(*PACE, "--listen", ":0", "--metrics", ":0")
    bound = {
        c.laddr.ip for c in psutil.Process(local.pid).net_connections() if c.status == "LISTEN"
    }
    assert bound <= {"127.0.0.1", "::ffff:127.0.0.1"}
    assert "without TLS" not in local.log
    assert "without TLS" in processes.server(*PACE, "--listen", "0.0.0.0:0").log


@pytest.mark.scale
def test_memory_stays_flat_while_agents_come_and_go(processes):
    server = processes.server("--pace", 0.02)

    def churn(first):
        for number in range(first, first + 700):
            with RawAgent(server.address).join(*(f"{number}-{n}" for n in range(200))) as agent:
                agent.report()
        server.holds(0)
        return server.metrics()["process_resident_memory_bytes"]

    warm = churn(0)
    # Keeping those streams' names alone would take 9 MB.
    assert churn(1000) - warm < 3e6


def test_a_silent_connection_and_a_stalled_scraper_delay_no_slot(processes):
    server = processes.server("--pace", 0.05)
    ports = [int(re.search(r":(\d+)", place)[1]) for place in (server.address, server.page)]
    with (
        socket.create_connection(("127.0.0.1", ports[0])),
        socket.create_connection(("127.0.0.1", ports[1])),
    ):
        assert server.runs(5)["slots_total"] >= 5


@pytest.mark.scale
@pytest.mark.timeout(600)
def test_four_thousand_agents_joining_at_once_all_get_in():
    figures = json_of("loadtest", "--users", 4000, "--slots", 2, "--timeout", 200)
    assert (figures["users"], figures["slots"], figures["late_reports"]) == (4000, 2, 0)
    assert figures["slot_p99_ms"] >= figures["slot_p50_ms"] > 0
    assert figures["server_rss_mb"] > 10


@pytest.mark.scale
async def test_four_thousand_calls_that_pile_up_are_all_accepted(processes):
    server = processes.server("--pace", 600)
    options = [("grpc.enable_http_proxy", 0)]
    async with grpc.aio.insecure_channel(server.address, options) as channel:
        await channel.channel_ready()
        hellos = (pb.Hello(names=[str(n)], token=n.to_bytes(8)) for n in range(4000))
        calls = [(channel.stream_stream(ATTEND)(), hello) for hello in hellos]

        async def join(call, hello):
            await call.write(pb.AgentMessage(hello=hello).SerializeToString())
            return pb.StationMessage.FromString(await call.read()).WhichOneof("kind")

        assert set(await asyncio.gather(*(join(*pair) for pair in calls))) == {"welcome"}


def test_a_load_test_of_a_given_server_leaves_it_running(processes):
    server = processes.server(*PACE)
    metrics = server.page.removeprefix("http://").rstrip("/")
    given = ("--server", server.address, "--metrics", metrics)
    figures = json_of("loadtest", *given, "--users", 50, "--per-stream", 10, "--slots", 4)
    assert (figures["users"], figures["slots"]) == (50, 4)
    assert figures["server_rss_mb"] > 10
    server.holds(0)
    assert server.metrics()["user_slots_total"] >= 200
