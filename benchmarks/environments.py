"""Steps a second of the vector environment, beside one environment and Gymnasium's own vector."""

import time

import gymnasium
import numpy as np

from benchmarks.timing import in_turns
from whittle_edge.gym import ENV_ID, VECTOR_ENV_ID

CELLS = 64


def steps_a_second(env, episodes, slots, clock):
    """Of cells, over whole episodes with their resets and summaries. The bids are drawn before."""
    cells = getattr(env, "num_envs", 1)
    bids = np.random.default_rng(0).random((16, *env.action_space.shape))
    began = clock()
    for episode in range(episodes):
        env.reset(seed=episode * cells)
        for slot in range(slots):
            env.step(bids[slot % len(bids)])
    return episodes * slots * cells / (clock() - began)


def environments(sizes=(10, 30, 100), slots=200, clock=time.perf_counter):
    for users in sizes:
        cell = {"users": users, "slots": slots}
        envs = {
            gymnasium.make(ENV_ID, **cell): 20,
            gymnasium.make_vec(ENV_ID, CELLS, **cell): 1,
            gymnasium.make_vec(VECTOR_ENV_ID, CELLS, **cell): 4,
        }
        one, listed, array = in_turns(
            *(lambda e=e, n=n: steps_a_second(e, n, slots, clock) for e, n in envs.items())
        )
        yield (
            f"{users} users: one environment {one:,.0f} steps/s; {CELLS} in SyncVectorEnv "
            f"{listed:,.0f}; {CELLS} as one array {array:,.0f}, or {array / one:.1f} times one"
        )


BENCHMARKS = {"environments": environments}
