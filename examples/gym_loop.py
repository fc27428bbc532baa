"""Search for a linear bidding rule in the Gymnasium environment, and set it beside Whittle's.

python examples/gym_loop.py
"""

import gymnasium
import numpy as np

from whittle_edge.gym import ENV_ID

env = gymnasium.make(ENV_ID, users=30, servers=12, slots=60)


def episode(act, seed):
    """The discounted reward of acting so."""
    observation, _ = env.reset(seed=seed)
    truncated = False
    while not truncated:
        observation, _, _, truncated, info = env.step(act(observation))
    return info["summary"]["reward"]


def linear(weights):
    def act(observation):
        slots_left, subtasks_left, speedup, saving_mj = observation.T
        at_risk = subtasks_left > speedup * (slots_left - 1) + 1
        return weights @ [saving_mj, at_risk, subtasks_left / np.maximum(slots_left, 1)]

    return act


def mean_reward(act, seeds):
    return np.mean([episode(act, seed) for seed in seeds])


if __name__ == "__main__":
    training, fresh = range(3), range(100, 110)
    candidates = np.random.default_rng(0).uniform(0, [1, 8, 1], (20, 3))
    best = max(candidates, key=lambda weights: mean_reward(linear(weights), training))
    print(f"random  {mean_reward(lambda _: env.action_space.sample(), fresh):8.1f}")
    print(f"learnt  {mean_reward(linear(best), fresh):8.1f}")
    print(f"whittle {mean_reward(lambda _: env.unwrapped.policy_bids(), fresh):8.1f}")
