"""Train one network for all users with Stable-Baselines3's PPO, and set it beside the others.

pip install stable-baselines3 'whittle-edge[gym]'
python examples/train_ppo.py [UPDATES]

Each user is one member of a vector environment, and each of its tasks an episode. A user that paid
nothing for grants would learn to outbid everybody, so in training a grant costs its slot's price.
"""

import sys

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

import whittle_edge
from whittle_edge.zoo import parallel_env

CELL = {"users": 100, "servers": 30}
UNIT_MJ = 30.0
"""What a bid of 1 stands for."""
STEPS = 40


class Users(VecEnv):
    render_mode = None

    def __init__(self, env):
        self.env, users = env, env.possible_agents
        super().__init__(len(users), env.observation_space(users[0]), env.action_space(users[0]))

    def reset(self):
        self.env.reset()
        return self.env.state()

    def step_async(self, actions):
        self.actions = dict(zip(self.env.agents, actions, strict=True))

    def step_wait(self):
        due = self.env.tasks.slots_left <= 1
        _, rewards, _, _, infos = self.env.step(self.actions)
        paid = [info["price"] * info["granted"] for info in infos.values()]
        earned = np.array(list(rewards.values())) / UNIT_MJ - paid
        over = not self.env.agents
        return self.reset() if over else self.env.state(), earned, due | over, [{} for _ in due]

    def get_attr(self, name, indices=None):
        return [getattr(self, name)] * self.num_envs

    def env_is_wrapped(self, wrapper, indices=None):
        return [False] * self.num_envs

    set_attr = env_method = close = lambda *arguments, **keywords: None


def train(updates):
    users = Users(parallel_env(**CELL, seed=1000))
    options = {"n_steps": STEPS, "batch_size": 500, "n_epochs": 4, "learning_rate": 2e-3}
    model = PPO("MlpPolicy", users, policy_kwargs={"log_std_init": -2}, seed=0, **options)
    return model.learn(updates * STEPS * CELL["users"])


if __name__ == "__main__":
    model = train(int(sys.argv[1]) if sys.argv[1:] else 40)
    learned = whittle_edge.as_policy(
        lambda observations: model.predict(observations, deterministic=True)[0], name="ppo"
    )
    policies = ["whittle", "random", "edf", "priced", learned]
    print(whittle_edge.compare(**CELL, policies=policies, jobs=1))
