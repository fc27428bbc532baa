"""The same model in SimPy, with a process per user.

python benchmarks/simpy_baseline.py USERS SLOTS
"""

import heapq
import math
import random
import sys

import numpy as np
import simpy
from numpy_baseline import ALPHA, ARRIVAL, BETA, draw_devices, shapes


def penalty(unfinished):
    return ALPHA + 0.1 * unfinished**2 if unfinished > 0 else 0.0


class Cell:
    def __init__(self, servers):
        self.env, self.servers = simpy.Environment(), servers
        self.bids, self.granted = [], set()
        self.reward = self.completed = self.ended = 0
        self.env.process(self.station())

    def station(self):
        """Decides half way through each slot."""
        yield self.env.timeout(0.5)
        while True:
            self.granted = {user for *_, user in heapq.nlargest(self.servers, self.bids)}
            self.bids = []
            yield self.env.timeout(1)

    def user(self, user, possible_tasks, k, local_mj, bits, power_w, snr):
        while True:
            if random.random() >= ARRIVAL:
                yield self.env.timeout(1)
                continue
            duration, b = random.choice(possible_tasks)
            rate = 1e6 * math.log2(1 + snr * random.expovariate(1))
            saving = k * (local_mj - 1000 * bits * power_w / rate)
            for tau in range(duration, 0, -1):
                weight = BETA**self.env.now
                if b > 0:
                    avoided = penalty(b - k * (tau - 1) - 1) - penalty(b - k * tau)
                    if (bid := saving + BETA ** (tau - 1) * avoided) >= 0:
                        self.bids.append((bid, random.random(), user))
                yield self.env.timeout(1)
                granted = user in self.granted
                self.reward += weight * saving * granted
                b -= k if granted else 1
            self.reward -= weight * penalty(b)
            self.completed, self.ended = self.completed + (b <= 0), self.ended + 1


if __name__ == "__main__":
    users, slots = map(int, sys.argv[1:])
    cell, tasks = Cell(-(-45 * users // 100)), {k: shapes(k) for k in range(2, 11)}
    columns = [column.tolist() for column in draw_devices(np.random.default_rng(0), users)]
    for number, device in enumerate(zip(*columns, strict=True)):
        cell.env.process(cell.user(number, tasks[device[0]], *device))
    cell.env.run(until=slots + 0.25)
    print(cell.completed / cell.ended, cell.reward)
