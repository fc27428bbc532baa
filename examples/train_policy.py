"""Train one small network for all users, set it beside the best, and run it over gRPC.

python examples/train_policy.py [EPISODES]

The network learns what a grant is worth to a task, by Q-learning, and bids that. A user that paid
nothing for grants would want them all, so in training each later grant costs its slot's price.
"""

import sys
from itertools import pairwise

import numpy as np

import whittle_edge
from whittle_edge.zoo import FEATURES, parallel_env

CELL = {"users": 100, "servers": 30}
UNIT_MJ = 20.0
"""What an output of 1 stands for."""
HAS_WORK, SLOTS_LEFT = FEATURES.index("has_work"), FEATURES.index("slots_left")


class Network:
    """Gives two numbers for a task: its value without a grant now, and what one would add."""

    def __init__(self, random):
        sizes = (len(FEATURES), 48, 48, 2)
        self.weights = [random.normal(0, rows**-0.5, (rows + 1, n)) for rows, n in pairwise(sizes)]
        self.moments = [np.zeros((2, *layer.shape)) for layer in self.weights]
        self.steps = 0

    def __call__(self, observations):
        return self.layers(observations)[-1][:, 1]

    def layers(self, observations):
        layers = [4.0 * observations - 1]
        for weights in self.weights:
            summed = layers[-1] @ weights[:-1] + weights[-1]
            layers.append(summed if weights is self.weights[-1] else np.maximum(summed, 0))
        return layers

    def fit(self, observations, granted, targets, rate):
        """One step of Adam on the Huber loss."""
        *layers, outputs = self.layers(observations)
        used = np.column_stack([np.ones(len(granted)), granted])
        errors = np.clip((outputs * used).sum(axis=1) - targets, -1, 1)
        slope = errors[:, None] * used / len(errors)
        self.steps += 1
        for layer, weights, (mean, square) in reversed(
            list(zip(layers, self.weights, self.moments, strict=True))
        ):
            gradient = np.vstack([layer.T @ slope, slope.sum(axis=0)])
            slope = slope @ weights[:-1].T * (layer > 0)
            mean += 0.1 * (gradient - mean)
            square += 0.001 * (gradient**2 - square)
            weights -= rate * mean / (np.sqrt(square / (1 - 0.999**self.steps)) + 1e-8)


def play(env, network, random):
    """An episode's experience: what each busy user saw, got, earned, saw next and paid next."""
    env.reset()
    seen, slots = env.state(), []
    while env.agents:
        bids = network(seen)
        # Some bid at random, to find out what the other outcome is worth.
        exploring = random.random(len(bids)) < 0.15
        bids[exploring] = random.choice([-1, 5], exploring.sum(), p=[0.7, 0.3])
        _, rewards, _, _, infos = env.step(dict(zip(env.agents, bids, strict=True)))
        granted = [info["granted"] for info in infos.values()]
        price = np.full(len(bids), infos["user-0"]["price"])
        slots.append((seen, granted, list(rewards.values()), seen := env.state(), price))
    *columns, prices = map(np.array, zip(*slots, strict=True))
    busy = columns[0][:-1, :, HAS_WORK] > 0
    return [column[:-1][busy] for column in columns] + [prices[1:][busy]]


def train(episodes):
    random = np.random.default_rng(0)
    env, network, memory = parallel_env(**CELL, slots=60, seed=1000), Network(random), []
    for episode in range(episodes):
        memory = [*memory[-19:], play(env, network, random)]
        seen, granted, rewards, after, price = map(np.concatenate, zip(*memory, strict=True))
        # Once the task is finished or due, nothing that follows depends on this action.
        goes_on = (after[:, SLOTS_LEFT] < seen[:, SLOTS_LEFT]) & (after[:, HAS_WORK] > 0)
        rows = random.integers(len(seen), size=(60, 256))
        idle, gain = network.layers(after[rows.ravel()])[-1].T.reshape(2, *rows.shape)
        later = (idle + np.maximum(gain - price[rows], 0)) * goes_on[rows]
        targets = rewards[rows] / UNIT_MJ + env.scenario.discount * later
        for batch, wanted in zip(rows, targets, strict=True):
            network.fit(seen[batch], granted[batch], wanted, 0.004 * (1 - episode / episodes))
    return network


if __name__ == "__main__":
    network = train(int(sys.argv[1]) if sys.argv[1:] else 100)
    learned = whittle_edge.as_policy(network, name="learned")

    found = whittle_edge.compare(**CELL, policies=["whittle", "priced", learned], bounds=True)
    print(found)

    live = whittle_edge.run(**CELL, policy=learned, processes=2, per_stream=10).summary
    simulated = whittle_edge.simulate(**CELL, policy=learned).summary
    print(f"Seed 0 over gRPC: {live['reward']:,.1f} mJ; simulated: {simulated['reward']:,.1f} mJ")
