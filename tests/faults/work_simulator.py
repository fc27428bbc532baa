"""Real work on the real cores, while links, workers, handlers and machines fail as a seed dictates.

Every submission ends once and by its deadline, each result is its own item's, no more than M
batches run, no grant outlives its epoch, and once the faults are over all is well again.

    python -m tests.faults.work_simulator 1000
"""

import math
import random
import sys
from collections import Counter

from tests.agent.application.faulty_cell import ANYWHERE, BATCHED, EDGE_ONLY, SMALLER, Cell, items
from whittle_common.base.errors import HandlerError
from whittle_common.work.batches import BatchResult, Loss

STORM_S, CALM_S, LONGEST_FREEZE_S = 12, 60, 7


class StormyCell(Cell):
    def __init__(self, seed):
        choose = random.Random(seed).choice
        policy = choose(["finish", "finish", "finish", "whittle", "edf"])
        super().__init__(seed, noise=0.3, servers=choose([1, 2, 3]), policy=policy, alpha=2000)

    def strikes(self, chance, name):
        struck = self.clock.now < STORM_S and self.rng.random() < chance
        self.seen[name] += struck
        return struck

    def run_at_edge(self, job):
        outcome, took_s = super().run_at_edge(job)
        if self.strikes(0.02, "worker crashes"):
            return Loss.CRASHED, took_s / 2
        if self.strikes(0.005, "handler time-outs"):
            return Loss.TIMED_OUT, 2.0
        if self.strikes(0.02, "errors at the edge"):
            return BatchResult(outcome.results[:-1], outcome.busy_s, "MemoryError"), took_s
        return outcome, took_s

    def run_on_device(self, job):
        outcome, took_s = super().run_on_device(job)
        if self.strikes(0.01, "hangs on a device"):
            return outcome, self.rng.choice([15, math.inf])
        return outcome, took_s

    def upset(self):
        rng, agent = self.rng, self.rng.choice(self.agents)
        if self.strikes(0.5, "cuts"):
            agent.cut(rng.choice([0, 0.01, 4]))
        elif self.strikes(0.6, "freezes"):
            frozen_s = rng.choice([0.05, 0.5, LONGEST_FREEZE_S])
            rng.choice([agent, self.station]).frozen_until = self.clock.now + frozen_s
        elif self.strikes(1, "server crashes"):
            self.restart(rng.uniform(0, 2))


def simulate(seed):
    cell = StormyCell(seed)
    rng, records, afterwards = cell.rng, [], []
    for _ in range(rng.randint(1, 4)):
        agent = cell.agent(latency_s=rng.choice([0.0005, 0.03]), bps=rng.choice([5e6, 1e9]))
        local_s, size_bytes = rng.choice([0.004, 0.04, 0.3]), rng.choice([0, 30_000])
        for _ in range(rng.randint(3, 12)):
            work = items(rng.choice([0, 1, 1, 5, 30]), local_s, 0.005, size_bytes)
            handler = rng.choice([ANYWHERE, ANYWHERE, EDGE_ONLY, SMALLER, BATCHED])
            extensions = rng.choice([0, 0, 0, 2])
            record = agent.submit(
                rng.uniform(0, STORM_S),
                work,
                rng.choice([0.1, 1, 3, 40]),
                handler,
                extension_s=1,
                extensions=extensions,
            )
            records.append(record | {"live": record, "handler": handler, "more": extensions})
        afterwards.append(agent.submit(CALM_S, items(5, local_s, 0.005), 5, EDGE_ONLY))
        afterwards.append(agent.submit(CALM_S, items(5, local_s, 0.005), 5))
    for _ in range(rng.randint(0, 8)):
        cell.clock.at(rng.uniform(0, STORM_S), cell.upset)
    cell.clock.run(CALM_S + 6)

    for record in records:
        check(record | record["live"], cell.seen)
    assert all(record["outcome"].on_time for record in afterwards), "no recovery after the faults"
    scheduler = cell.station.core.scheduler
    assert not (scheduler.waiting or scheduler.running), "a grant was left behind"
    assert scheduler.tally.memory_bytes == 0, "memory was not given back"
    for agent in cell.agents:
        assert not agent.device.backlog.submissions
    return cell.seen


def check(record, seen):
    assert "outcome" in record, "a submission never ended"
    outcome, labels = record["outcome"], record["labels"]
    latest_s = record["deadline_s"] + record["more"] + 1e-3
    assert record["took_s"] <= latest_s + seen["freezes"] * LONGEST_FREEZE_S, "it ended late"
    for result, label in zip(outcome.results, labels, strict=True):
        assert result in (label, None), "a result is another item's"
    if isinstance(outcome, HandlerError):
        assert outcome.results[outcome.position] is None
        seen["errors raised"] += 1
        return
    assert [source is None for source in outcome.sources] == [r is None for r in outcome.results]
    assert (outcome.cause is None) == outcome.on_time
    assert min(outcome.timings) >= 0
    assert math.isclose(outcome.latency_s, record["took_s"], abs_tol=1e-6), (
        "the parts do not add up"
    )
    assert not outcome.on_time or outcome.results == labels
    assert record["handler"] is not EDGE_ONLY or "device" not in outcome.sources
    seen["on time" if outcome.on_time else "missed"] += 1


if __name__ == "__main__":
    print(dict(sum(map(simulate, range(int(sys.argv[1]))), Counter())))
