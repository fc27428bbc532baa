"""The same healthy cameras with and without devices in trouble, on the real cores.

The healthy ones must keep their share on time, and the station must keep to its memory.

    python -m tests.faults.isolation_simulator 100
"""

import random
import sys

from tests.agent.application.faulty_cell import BATCHED, EDGE_ONLY, Cell, items
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Loss

SECONDS, SETTLED_S = 14, 7
"""A station cannot know a poisonous device before it has struck, so the count begins later."""
SET_UP_S, TIME_OUT_S, MEMORY_MB = 2, 3, 40
TROUBLES = ("slow uploads", "large results", "stalls", "crashes", "hangs", "errors", "floods")


class TroubledCell(Cell):
    """An item's label may name a trouble."""

    def __init__(self, seed, servers):
        super().__init__(seed, servers=servers, work_memory_mb=MEMORY_MB)
        self._large = values.encode(bytes(2_000_000))

    def run_at_edge(self, job):
        outcome, took_s = super().run_at_edge(job)
        labels = [values.decode(item)[2] for item in job.items]
        scheduler = self.station.core.scheduler
        assert scheduler.tally.memory_bytes <= 1e6 * MEMORY_MB + 8e6, "memory is past its budget"
        for trouble, loss, lasts_s in (("crashes", Loss.CRASHED, 0), ("hangs", Loss.TIMED_OUT, 1)):
            if trouble in labels:
                took_s += lasts_s * TIME_OUT_S
                self.clock.at(self.clock.now + took_s, self._set_up, -1)
                self.clock.at(
                    self.clock.now + took_s + SET_UP_S, self.station.wake, self._set_up, 1
                )
                return loss, took_s
        if "errors" in labels:
            return BatchResult([], outcome.busy_s, "ValueError"), took_s
        for place, label in enumerate(labels[: len(outcome.results)]):
            if label == "large results":
                outcome.results[place] = self._large
        return outcome, took_s

    def _set_up(self, change):
        self.station.core.scheduler.ready += change


def frames(agent, rng, per_second, deadline_s, handler, label=None, size_bytes=0):
    """From a second in, when the stream is open."""
    at_s, records = 1 + rng.random() / per_second, []
    while at_s < SECONDS:
        [item] = items(1, 1, 0.005, size_bytes)
        item[2] = label or item[2]
        records.append((at_s, agent.submit(at_s, [item], deadline_s, handler)))
        at_s += rng.uniform(0.8, 1.2) / per_second
    return records


def add_trouble(cell, trouble, rng, handler):
    if trouble == "slow uploads":
        for _ in range(8):
            deadline_s = rng.choice([1, 5, 100])
            frames(cell.agent(bps=2e6), rng, 0.2, deadline_s, handler, size_bytes=4_000_000)
    elif trouble == "large results":
        for _ in range(3):
            frames(cell.agent(bps=2e6), rng, 5, 60, handler, trouble)
    elif trouble == "stalls":
        for _ in range(8):
            frames(agent := cell.agent(bps=2e7), rng, 2, 1, handler, size_bytes=200_000)
            cell.clock.at(rng.uniform(1, SECONDS), setattr, agent, "frozen_until", 100)
    else:
        frames(cell.agent(), rng, 300 if trouble == "floods" else 4, 1, handler, trouble)


def share_on_time(trouble, seed):
    rng = random.Random(seed)
    cell, handler = TroubledCell(seed, rng.choice([2, 3])), [EDGE_ONLY, BATCHED][seed % 2]
    records = []
    for _ in range(4):
        agent = cell.agent(latency_s=rng.choice([0.0005, 0.02]))
        records += frames(agent, rng, 4, 0.3, handler, size_bytes=rng.choice([0, 50_000]))
    if trouble is not None:
        add_trouble(cell, trouble, rng, handler)
    cell.clock.run(SECONDS + 1)
    first_s = SETTLED_S if trouble in ("crashes", "hangs") else 0
    counted = [record["outcome"].on_time for at_s, record in records if at_s >= first_s]
    return sum(counted) / len(counted)


def harm(trouble, seed):
    """How much of the healthy devices' share on time the trouble takes."""
    return share_on_time(None, seed) - share_on_time(trouble, seed)


if __name__ == "__main__":
    for name in TROUBLES:
        print(f"{name}: at worst {max(harm(name, seed) for seed in range(int(sys.argv[1]))):.1%}")
