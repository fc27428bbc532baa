"""The environments for learning: their copies, their seeds, and the way back to a policy."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

from tests.support import ROOT, execute, write
from whittle_edge import InputError, Scenario, as_policy, compare, run, simulate
from whittle_edge.gym import ENV_ID, VECTOR_ENV_ID, CellEnv
from whittle_edge.zoo import FEATURES, parallel_env

SMALL = {"users": 12, "servers": 8, "slots": 30}
TRACE = {"arrival": range(40), "duration": [4, 7] * 20, "subtasks": [9, 3, 20, 12] * 10}
KINDS = {
    "plain": {},
    "learning": {"learner": "psbl", "savings": "laplace", "policy": "priced", "max_share": 0.5},
    "queues": {"tasks": TRACE, "learner": "tracking"},
    "scarce": {"band_hz": 3e6, "battery_j": 0.05, "cloud_price_mj": 2},
    "city": {"hex_sites": 3, "movement": "waypoint", "handover": "priced"},
}


def outcome(summary):
    return {key: value for key, value in summary.items() if key != "policy"}


def started(**settings):
    env = gymnasium.make(ENV_ID, **SMALL, **settings)
    env.reset(seed=1)
    for _ in range(5):
        env.step(env.unwrapped.policy_bids())
    return env


def finish(env, act=None):
    observation, over = None if act is None else env.reset(seed=1)[0], False
    while not over:
        action = env.unwrapped.policy_bids() if act is None else act(observation)
        observation, _, _, over, info = env.step(action)
    return info["summary"]


@pytest.mark.parametrize("kind", KINDS)
def test_copies_end_as_the_original_does_and_go_on_to_the_same_episodes(kind):
    env = started(**KINDS[kind])
    envs = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    expected = simulate(**SMALL, **KINDS[kind], seed=1).summary
    assert [finish(each) for each in envs] == [expected] * 3
    assert len({each.reset()[0].tobytes() for each in envs}) == 1


@pytest.mark.slow
def test_a_pickle_goes_on_in_another_process_with_its_policys_state(tmp_path):
    code = (
        "class Bid:\n    served = 0\n    def __call__(self, t):\n"
        "        self.served = self.served + t.last.granted\n        return 50 - self.served\n"
    )
    policy = f"{write(tmp_path / 'mine.py', code)}:Bid"
    (tmp_path / "env").write_bytes(pickle.dumps(started(policy=policy)))
    script = (
        "import pickle\nenv = pickle.load(open('env', 'rb'))\n"
        "for _ in range(25): info = env.step(env.unwrapped.policy_bids())[-1]\n"
        "print(info['summary']['reward'])"
    )
    done = execute("python", "-c", script, cwd=tmp_path)
    assert done.stdout.strip() == str(simulate(**SMALL, policy=policy, seed=1).summary["reward"])


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("settings", [SMALL, {"scenario": Scenario(**SMALL)}])
def test_vector_environments_without_a_seed_differ_and_with_one_repeat(mode, settings):
    envs = gymnasium.make_vec(ENV_ID, 3, mode, **settings)
    try:
        assert len({each.tobytes() for each in envs.reset()[0]}) == 3
        assert (envs.reset(seed=4)[0][1] == CellEnv(**SMALL).reset(seed=5)[0]).all()
    finally:
        envs.close()


def test_a_lone_environment_and_one_with_its_own_seed_start_on_the_scenarios():
    assert (CellEnv(**SMALL).reset()[0] == CellEnv(**SMALL).reset(seed=0)[0]).all()
    makers = [lambda seed=seed: CellEnv(**SMALL, seed=seed) for seed in (0, 7)]
    first = gymnasium.vector.SyncVectorEnv(makers).reset()[0]
    assert (first == [CellEnv(**SMALL).reset(seed=seed)[0] for seed in (0, 7)]).all()


@pytest.mark.filterwarnings("error")
def test_the_users_environment_passes_pettingzoos_tests():
    parallel_api_test(parallel_env(**SMALL), num_cycles=40)
    parallel_seed_test(lambda: parallel_env(**SMALL))


def test_users_environments_differ_without_a_seed_and_repeat_with_one():
    def starts(**settings):
        env = parallel_env(**SMALL, **settings)
        return [env.reset()[0]["user-0"].tobytes() + env.state().tobytes() for _ in range(2)]

    assert len({*starts(), *starts(), *starts(seed=0)}) == 6
    assert starts(seed=0) == starts(seed=0)


def picky(observations):
    """Abstains for about half of the users, and looks at every feature."""
    weights = np.sin(np.arange(len(FEATURES))).astype(np.float32) / 10
    saving = observations[..., FEATURES.index("saving_mj")]
    return saving - 0.25 + (observations * weights).sum(axis=-1)


def play(env, act):
    observations, _ = env.reset(seed=1)
    rewards = []
    while env.agents:
        assert all(env.observation_space(user).contains(observations[user]) for user in env.agents)
        observations, earned, _, _, infos = env.step({u: act(o) for u, o in observations.items()})
        rewards.append(list(earned.values()))
    return np.array(rewards), infos["user-0"]["summary"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_function_scores_as_a_policy_what_it_did_in_the_users_environment(kind):
    rewards, summary = play(parallel_env(**SMALL, **KINDS[kind]), picky)
    for batched in (True, False):
        settings = SMALL | KINDS[kind] | {"policy": as_policy(picky, batched=batched)}
        result = simulate(**settings, seed=1)
        assert outcome(result.summary) == outcome(summary)
    assert 0.99 ** np.arange(30) @ rewards == pytest.approx(result.users["reward"])


def test_abstaining_is_what_a_bare_wrapper_would_lose():
    never = as_policy(lambda observations: -np.ones((len(observations), 1)))
    assert simulate(**SMALL, policy=never).summary["grants"] == 0
    assert simulate(**SMALL, policy=lambda t: -np.ones(12)).summary["grants"] > 0
    assert simulate(**SMALL, policy=as_policy(lambda o: 0 * o[:, 0])).summary["grants"] > 0


@pytest.mark.slow
def test_a_trained_function_goes_into_compare_and_run_under_its_name():
    policy = as_policy(picky)
    (row,) = compare(**SMALL, policy=policy, seeds=1).summary
    live = run(**SMALL, policy=policy, processes=2, per_stream=3).summary
    assert (row["policy"], row["reward"]) == ("picky", live["reward"])


@pytest.mark.parametrize("settings", [{"devices": {"user": list("lkjihgfedcba")}}, KINDS["scarce"]])
def test_a_function_of_the_whole_cell_scores_as_a_policy_what_it_did_in_gymnasium(settings):
    def act(observation):
        return observation[:, 3] - np.median(observation[:, 3]) + np.arange(12) % 3 - 1

    env = CellEnv(**SMALL, **settings)
    result = simulate(**SMALL, **settings, seed=1, policy=env.as_policy(act))
    assert outcome(result.summary) == outcome(finish(env, act))


def test_a_shared_reward_is_the_mean_of_all_users():
    own, shared = (play(parallel_env(**SMALL, shared_reward=s), picky)[0] for s in (False, True))
    assert shared == pytest.approx(np.tile(own.mean(axis=1, keepdims=True), 12))


def test_wrong_actions_are_named():
    env = parallel_env(users=2, arrival_probability=1)
    with pytest.raises(InputError, match="call reset"):
        env.step({})
    env.reset(seed=0)
    for actions, complaint in [
        ({"user-0": 1}, "'user-1' has none"),
        ({"user-0": 1, "user-1": 1, "z": 1}, "'z' is no user"),
        ({"user-0": [1, 2], "user-1": [1, 2]}, r"an action per user, shape \(2,\)"),
        ({"user-0": 1, "user-1": np.nan}, "NaN"),
    ]:
        with pytest.raises(InputError, match=complaint):
            env.step(actions)
    with pytest.raises(InputError, match="bid nan"):
        simulate(policy=as_policy(lambda o: o[:, 0] * np.nan))


@pytest.mark.slow
def test_the_example_learns_to_beat_the_index_and_runs_live():
    done = execute("python", ROOT / "examples" / "train_policy.py", 60)
    assert done.stderr == ""
    rows = [line.split() for line in done.stdout.splitlines()]
    learned, whittle = (
        next(float(row[5].replace(",", "")) for row in rows if row[:1] == [name])
        for name in ("learned", "whittle")
    )
    assert learned > whittle
    assert rows[-1][4] == rows[-1][7]


@pytest.mark.parametrize("settings", [{}, {"hex_sites": 2, "movement": "waypoint"}])
def test_cells_as_one_array_go_through_episodes_as_gymnasiums_own_vector_does(settings):
    cell = {"users": 5, "slots": 4, "max_duration": 2, "policy": "lst", **settings}
    ours, theirs = (gymnasium.make_vec(each, 3, **cell) for each in (VECTOR_ENV_ID, ENV_ID))
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    assert (ours.reset(seed=2)[0] == theirs.reset(seed=2)[0]).all()
    for step in range(14):
        bids = np.zeros((3, 5)) if step % 5 == 4 else np.array(theirs.call("policy_bids"))
        assert step % 5 == 4 or (ours.policy_bids() == bids).all()
        (*got, info), (*expected, their_info) = ours.step(bids), theirs.step(bids)
        assert all(map(np.array_equal, got, expected))
        assert info.keys() == their_info.keys()
        if "summary" in info:
            assert (info["summary"]["reward"] == their_info["summary"]["reward"]).all()


def test_cells_as_one_array_take_wrappers_and_name_mistakes():
    envs = gymnasium.make_vec(VECTOR_ENV_ID, 2, users=4, slots=3)
    with pytest.raises(InputError, match="call reset"):
        envs.step(np.ones((2, 4)))
    wrapped = gymnasium.wrappers.vector.RecordEpisodeStatistics(envs)
    wrapped.reset(seed=[7, None])
    infos = [wrapped.step(np.ones((2, 4)))[-1] for _ in range(3)]
    assert infos[-1]["episode"]["r"] == pytest.approx(infos[-1]["summary"]["undiscounted_reward"])
    assert infos[-1]["summary"]["seed"][0] == 7
    with pytest.raises(InputError, match="only be reset together"):
        envs.reset(options={"reset_mask": np.array([True, False])})
    envs.reset()
    with pytest.raises(InputError, match=r"shape \(2, 4\), not \(4,\)"):
        envs.step(np.ones(4))


def test_an_agent_that_looks_across_sites_is_told_that_no_station_could():
    env = CellEnv(**SMALL, hex_sites=3)
    with pytest.warns(UserWarning, match="looks across sites"):
        env.as_policy(lambda observation: observation[:, 3] - observation[:, 3].mean())


def test_a_teacher_lends_its_cloud_rule_to_users_only_when_asked():
    settings = {"users": 12, "servers": 1, "slots": 30, "cloud_price_mj": 4, "policy": "finish"}
    with pytest.warns(UserWarning, match="give like='finish' to both"):
        plain = play(parallel_env(**settings), picky)[1]
    alike = play(parallel_env(**settings, like="finish"), picky)[1]
    assert alike["completed"] > plain["completed"]
    for like, summary in ((None, plain), ("finish", alike)):
        deployed = simulate(**settings | {"policy": as_policy(picky, like=like)}, seed=1)
        assert outcome(deployed.summary) == outcome(summary)


@pytest.mark.slow
@pytest.mark.parametrize("place", [{}, {"hex_sites": 2, "handover": "priced", "servers": 1}])
def test_an_agent_keeps_its_cloud_rule_and_its_parameters_over_grpc(place):
    def act(observation):
        return observation[:, 3] - 2

    settings = SMALL | {"servers": 2, "cloud_price_mj": 4, "seed": 1} | place
    env = CellEnv(**settings, policy="lyapunov", params={"V": 0.01})
    live = run(**settings, policy=env.as_policy(act), processes=2)
    assert outcome(live.summary) == outcome(finish(env, act))


@pytest.mark.parametrize("name", [ENV_ID, VECTOR_ENV_ID])
def test_a_vector_ends_well_when_only_some_of_its_cells_finished_a_task(name):
    envs = gymnasium.make_vec(name, 2, users=4, servers=4, slots=12)
    envs.reset(seed=0)
    summary = [envs.step(np.array([[1.0] * 4, [-1.0] * 4]))[-1] for _ in range(12)][-1]["summary"]
    assert np.isnan(summary["latency_p50_slots"].astype(float)).tolist() == [False, True]
