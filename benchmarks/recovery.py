"""How long agents and stations take to recover from each fault: the worst of a few tries."""

import signal
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from harness.processes import Processes, free_port, wait_for

TRIES, LONG_OUTAGE_S, STREAMS = 3, 45, 1000
_HANDLERS = """
from pathlib import Path
from whittle_edge import handler

@handler("echo")
class Echo:
    def __init__(self):
        assert not Path(__file__).with_name("broken").exists()

    def __call__(self, item):
        return item
"""


def one_try(processes, outage_s):
    def seconds(action, condition):
        began = time.perf_counter()
        action()
        condition()
        return time.perf_counter() - began

    def sending(process, number):
        return lambda: process.send_signal(number)

    port = free_port()
    server = processes.server("--pace", 0.1, port=port)
    agent = processes.agent(server.address, "a", "--count", 100)
    server.holds(100)
    frozen = sending(agent, signal.SIGSTOP)
    yield "server notices a frozen agent", seconds(frozen, lambda: server.holds(0))
    agent.send_signal(signal.SIGCONT)
    server.holds(100)
    server.runs(5)

    def says_again(words):
        count = agent.log.count(words)
        return lambda: wait_for(lambda: agent.log.count(words) > count)

    yield (
        "agent notices a frozen server",
        seconds(sending(server, signal.SIGSTOP), says_again("no link")),
    )
    server.kill()
    time.sleep(outage_s)
    server = processes.server("--pace", 0.1, port=port)
    yield "100 agents are back", seconds(lambda: None, lambda: server.holds(100))
    server.send_signal(signal.SIGSTOP)
    yield "agent exits beside a frozen server", seconds(agent.terminate, agent.wait)
    server.send_signal(signal.SIGCONT)
    agent = processes.agent(server.address, "b", "--count", 100)
    agent.says("joined")
    agent.send_signal(signal.SIGSTOP)
    yield "server exits beside a frozen agent", seconds(server.terminate, server.wait)


def failover(processes):
    for event, number in (("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP)):
        first, second = processes.server("--pace", 0.1), processes.server("--pace", 0.1)
        agent = processes.agent(f"{first.address},{second.address}", "a", "--count", 100)
        agent.says("joined")
        first.runs(5)
        began = time.perf_counter()
        first.send_signal(number)
        second.holds(100)
        yield f"100 agents are at a second station, the first {event}", time.perf_counter() - began
        agent.kill()


def without_workers(processes, folder):
    """Modelled users stand in for applications: both leave for the same reason."""
    (handlers := folder / "fragile.py").write_text(_HANDLERS, encoding="utf-8")
    for event in ("has lost its workers", "is stopping"):
        first, second = (processes.server("--handlers", handlers, "--servers", 1) for _ in "ab")
        agent = processes.agent(f"{first.address},{second.address}", "a", "--count", 100)
        agent.says("joined")
        began = time.perf_counter()
        if event == "is stopping":
            first.terminate()
        else:
            (folder / "broken").touch()
            for worker in first.children():
                worker.kill()
        second.holds(100)
        yield f"100 agents are at a second station, the first {event}", time.perf_counter() - began
        (folder / "broken").unlink(missing_ok=True)
        for process in (agent, first, second):
            process.kill()


def crowd(processes):
    """Far more streams than one process can report for in a slot."""
    server = processes.server("--pace", 0.01, "--expect", STREAMS, "--servers", STREAMS // 2)
    agent = processes.agent(server.address, "a", "--count", STREAMS, "--metrics", "127.0.0.1:0")
    agent.says("joined")
    began, used = time.perf_counter(), agent.metrics()["agent_grants_total"]
    wait_for(lambda: agent.metrics()["agent_grants_total"] >= used + STREAMS // 2)
    yield f"{STREAMS:,} streams at a pace of 10 ms have grants", time.perf_counter() - began
    agent.kill()
    server.kill()


def recovery():
    times = defaultdict(list)
    for outage_s in [LONG_OUTAGE_S] + [1] * (TRIES - 1):
        with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
            for event, seconds in [
                *crowd(processes),
                *without_workers(processes, Path(folder)),
                *failover(processes),
                *one_try(processes, outage_s),
            ]:
                times[event].append(seconds)
    for event, seconds in times.items():
        yield f"{event}: {max(seconds):.1f} s"


BENCHMARKS = {"recovery": recovery}
