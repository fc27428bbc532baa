"""Stable-Baselines3 on both environments. It needs torch, which has an environment of its own."""

import os
import subprocess

import pytest

from tests.support import ROOT

PYTHON = ROOT / ".venv-torch" / "bin" / "python"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(600),
    pytest.mark.skipif(not PYTHON.exists(), reason="run make torch-env"),
]
MIXED_BATTERIES = """
import whittle_edge
from stable_baselines3 import PPO
from whittle_edge.gym import CellEnv

cell = dict(devices={"battery_j": [0.05, None] * 3}, slots=32, cloud_price_mj=4, policy="finish")
model = PPO("MlpPolicy", CellEnv(**cell), n_steps=64, seed=0).learn(128)
act = lambda observation: model.predict(observation, deterministic=True)[0]
env, over = CellEnv(**cell), False
observation, _ = env.reset()
while not over:
    observation, _, _, over, info = env.step(act(observation))
deployed = whittle_edge.simulate(env.scenario, policy=env.as_policy(act))
print(info["summary"]["reward"], deployed.summary["reward"])
"""


def output_of(*arguments):
    paths = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "common")])}
    env = os.environ | paths | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run([PYTHON, *arguments], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_recipe_learns_to_earn_more_than_earliest_deadline_first():
    rows = [line.split() for line in output_of(ROOT / "examples/train_ppo.py").splitlines()]
    ppo, edf, random = (
        next(float(row[4].replace(",", "")) for row in rows if row[:1] == [name])
        for name in ("ppo", "edf", "random")
    )
    assert ppo > 1.5 * max(edf, random)


def test_ppo_trains_where_only_some_devices_have_batteries_and_scores_the_same_deployed():
    trained, deployed = output_of("-c", MIXED_BATTERIES).split()
    assert trained == deployed
