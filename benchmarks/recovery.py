"""The times that docs/reliability.md promises: the worst of a few tries, against 5 s."""

import signal
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from harness.processes import Processes, free_port, wait_for

TRIES, LONG_OUTAGE_S = 3, 45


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


def recovery():
    times = defaultdict(list)
    for outage_s in [LONG_OUTAGE_S] + [1] * (TRIES - 1):
        with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
            for event, seconds in [*failover(processes), *one_try(processes, outage_s)]:
                times[event].append(seconds)
    for event, seconds in times.items():
        yield f"{event}: {max(seconds):.1f} s"


BENCHMARKS = {"recovery": recovery}
