"""The paper's model under `whittle` as a straightforward NumPy loop, with a full sort each slot.

It shares no code with the product, so the tests also use it as a second opinion.

    python harness/numpy_baseline.py USERS SLOTS
"""

import sys

import numpy as np

ALPHA, BETA, ARRIVAL = 5.0, 0.99, 0.7


def penalty(unfinished):
    return np.where(unfinished > 0, ALPHA + 0.1 * unfinished**2, 0.0)


def draw_devices(rng, users):
    """Speedup, local mJ and bits of a subtask, power in watts, and mean SNR."""
    cpu_hz = rng.choice([0.2e9, 0.4e9, 0.6e9, 0.8e9, 1e9], users)
    cycles = rng.choice([1e5, 2e5, 3e5, 4e5, 5e5], users)
    bits = rng.choice([100, 150, 200], users)
    power_w = 10 ** (rng.uniform(20, 25, users) / 10) / 1000
    snr = power_w * 1e-4 * rng.uniform(100, 300, users) ** -4 / (10**-17.4 / 1000 * 1e6)
    return (2e9 // cpu_hz).astype(int), 1e-25 * cpu_hz**2 * cycles * bits, bits, power_w, snr


def shapes(k):
    return [(d, b) for d in range(1, 11) for b in range(d + 1, min(k * d, 30) + 1)]


def saving_mj(k, local_mj, bits, power_w, snr):
    return k * (local_mj - 1000 * bits * power_w / (1e6 * np.log2(1 + snr)))


def index(tau, b, k, saving):
    return saving + BETA ** (tau - 1) * (penalty(b - k * (tau - 1) - 1) - penalty(b - k * tau))


def simulate(users, servers, slots, seed):
    """The completion ratio and the reward."""
    rng = np.random.default_rng(seed)
    k, local_mj, bits, power_w, snr = draw_devices(rng, users)
    table, count = np.zeros((11, 300, 2), int), np.zeros(11, int)
    for speedup in np.unique(k):
        count[speedup] = len(shapes(speedup))
        table[speedup, : count[speedup]] = shapes(speedup)
    tau, b, saving = np.zeros(users, int), np.zeros(users, int), np.zeros(users)
    reward = completed = ended = 0
    for slot in range(slots):
        new = (tau == 0) & (rng.random(users) < ARRIVAL)
        shape = table[k, (rng.random(users) * count[k]).astype(int)]
        fresh = saving_mj(k, local_mj, bits, power_w, snr * rng.exponential(size=users))
        tau, b = np.where(new, shape[:, 0], tau), np.where(new, shape[:, 1], b)
        saving = np.where(new, fresh, saving)
        bids = np.where(b > 0, index(tau, b, k, saving), -1)
        granted = np.zeros(users, bool)
        granted[np.lexsort((rng.random(users), -bids))[:servers]] = True
        granted &= bids >= 0
        b = np.maximum(b - np.where(granted, k, 1), 0)
        due = tau == 1
        reward += BETA**slot * (saving[granted].sum() - penalty(b[due]).sum())
        completed, ended = completed + np.sum(due & (b == 0)), ended + due.sum()
        tau, b = np.maximum(tau - 1, 0), np.where(due, 0, b)
    return completed / ended, reward


if __name__ == "__main__":
    users, slots = map(int, sys.argv[1:])
    print(*simulate(users, -(-45 * users // 100), slots, seed=0))
