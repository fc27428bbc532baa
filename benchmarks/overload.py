"""Useful grants a second against offered load, with slots that stretch and with a fixed grid.

A grant is useful if its agent acted on it, so the agents count them. The cell's capacity is its
rate on the virtual clock. Writes docs/images/overload.png.
"""

import contextlib
import signal
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

from harness.processes import ROOT, Processes

USERS, PROCESSES, SERVERS_PER_USER = 200, 4, 0.45
LOADS = (0.25, 0.5, 0.75, 1, 2, 4, 10)
SETTLING_S, MEASURING_S = 10, 8
PLOT = ROOT / "docs" / "images" / "overload.png"
_PERIOD_S = 0.1
"""Of the throttle, as in Docker's --cpus."""


class Figures(NamedTuple):
    grants_per_s: float
    slots_per_s: float
    completion: float
    rejoins: float
    """Agents that lost a stream after they had first joined in full."""


@contextlib.contextmanager
def throttled(process, share):
    """Let a process run for only this share of each period."""
    over = threading.Event()

    def throttle():
        while share < 1 and not over.wait(share * _PERIOD_S):
            process.send_signal(signal.SIGSTOP)
            time.sleep((1 - share) * _PERIOD_S)
            process.send_signal(signal.SIGCONT)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


def measure(users, pace_s, stretching=True, share=1.0):
    flags = ["--servers", round(SERVERS_PER_USER * users), "--expect", users, "--timeout", 120]
    if pace_s is not None:
        flags += ["--pace", pace_s, *([] if stretching else ["--max-pace", pace_s])]
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        server = processes.server(*flags)
        own = ("--count", users // PROCESSES, "--metrics", "127.0.0.1:0")
        agents = [processes.agent(server.address, f"gateway{n}", *own) for n in range(PROCESSES)]
        for agent in agents:
            agent.says("joined")

        def read():
            readings = [agent.metrics() for agent in agents]
            totals = {name: sum(r[name] for r in readings) for name in readings[0]}
            return totals | {"time_s": time.perf_counter()}

        with throttled(server, share):
            time.sleep(SETTLING_S)
            before = read()
            time.sleep(MEASURING_S)
            gain = {name: value - before[name] for name, value in read().items()}
        completed, missed = (gain[f"agent_tasks_total:{end}"] for end in ("completed", "missed"))
        return Figures(
            gain["agent_grants_total"] / gain["time_s"],
            gain["agent_slots_total"] / PROCESSES / gain["time_s"],
            completed / max(completed + missed, 1),
            sum("no link" in agent.log for agent in agents),
        )


def plot(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), dpi=130, layout="constrained")
    axes = figure.subplots()
    for (label, points), marker in zip(curves.items(), "os^D", strict=False):
        rates = [figures.grants_per_s for figures in points.values()]
        axes.plot(list(points), rates, marker=marker, label=label)
    axes.set(xscale="log", xlabel="Offered load, in capacities", ylabel="Useful grants a second")
    axes.set_xticks(LOADS, [f"{load:g}" for load in LOADS])
    axes.minorticks_off()
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path)


def overload(loads=LOADS, path=PLOT):
    def line(label, figures, best):
        return (
            f"{label}: {figures.grants_per_s:,.0f} useful grants/s, "
            f"{figures.grants_per_s / best.grants_per_s:.0%} of capacity, "
            f"{figures.completion:.0%} completed, {figures.rejoins} agents lost a stream"
        )

    # A slow spell of the machine would flatter every other figure.
    capacity = max(measure(USERS, None) for _ in range(3))
    pace_s = 1 / capacity.slots_per_s
    yield line(f"capacity, {USERS} users at {1000 * pace_s:.1f} ms a slot", capacity, capacity)
    ways = {
        "Shorter pace": lambda load: measure(USERS, pace_s / load),
        "Shorter pace, fixed grid": lambda load: measure(USERS, pace_s / load, False),
        "More users": lambda load: measure(round(USERS * load / PROCESSES) * PROCESSES, pace_s),
    }
    curves = {label: {} for label in ways}
    for load in loads:
        for label, way in ways.items():
            curves[label][load] = figures = way(load)
            yield line(f"{load:g} x, {label.lower()}", figures, capacity)
    plot(curves, path)
    for stretching, label in ((True, "stretching"), (False, "fixed grid")):
        figures = measure(USERS, 0.1, stretching, share=0.1)
        yield line(f"100 ms slots, server stopped 90% of the time, {label}", figures, capacity)


BENCHMARKS = {"overload": overload}
