import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import whittle_edge
from tests.support import ROOT, execute, json_of, write
from whittle_edge import InputError, simulate
from whittle_edge.gym import ENV_ID, CellEnv

SMALL = {"users": 12, "slots": 30}


def outcome(summary):
    return {key: value for key, value in summary.items() if key not in ("policy", "learner")}


def test_a_policy_in_a_file_does_what_its_built_in_twin_does(tmp_path):
    file = write(tmp_path / "mine.py", "def soonest(tasks): return -tasks.slots_left\n")
    ours = simulate(policy=f"{file}:soonest", **SMALL).summary
    assert outcome(ours) == outcome(simulate(policy="edf", **SMALL).summary)


def test_a_policy_class_is_called_once_a_slot_and_sees_the_last_outcome():
    seen = []

    @whittle_edge.policy("watchful")
    class Watchful:
        def __call__(self, tasks):
            last = tasks.last
            seen.append((tasks.slot, last.granted.sum(), last.completed.sum(), last.missed.sum()))
            return tasks.subtasks_left / tasks.slots_left

    simulate(policy="watchful", users=12, slots=31)
    slots, granted, completed, missed = np.array(seen).T
    summary = simulate(policy="watchful", **SMALL).summary
    assert slots.tolist() == list(range(31))
    assert (granted.sum(), completed.sum()) == (summary["grants"], summary["completed"])
    assert completed.sum() + missed.sum() == summary["tasks"]
    assert whittle_edge.run(policy="watchful", **SMALL).summary == summary


def test_a_package_can_offer_a_policy_through_an_entry_point(tmp_path):
    write(tmp_path / "their_package.py", "def soonest(tasks): return -tasks.slots_left\n")
    info = tmp_path / "their_package-1.0.dist-info"
    info.mkdir()
    write(info / "METADATA", "Metadata-Version: 2.1\nName: their-package\nVersion: 1.0\n")
    write(info / "entry_points.txt", "[whittle_edge.policies]\ntheirs = their_package:soonest\n")
    flags = ("--users", 12, "--slots", 30, "--policy", "theirs")
    ours = json_of("run", *flags, env={"PYTHONPATH": str(tmp_path)})
    assert outcome(ours) == outcome(simulate(policy="edf", **SMALL).summary)


LEARNER = "from whittle_edge import Learner\nclass x(Learner):\n def observe(*_): pass\n"


@pytest.mark.parametrize(
    ("setting", "code", "complaint"),
    [
        ("policy", "def x(t):\n    return 1 / 0", "raised ZeroDivisionError at bad.py, line 2"),
        (
            "policy",
            "def x(t): return t.slack[:3]",
            r"one number per user, shape \(12,\), not shape",
        ),
        ("policy", "def x(t): pass", "one number per user.*NoneType"),
        ("policy", "def x(t): return t.slack * float('nan')", "bid nan for user 'user-"),
        ("policy", "def x(t): t.subtasks_left[:] = 0", "read-only"),
        ("policy", "def x(t: pass", "raised SyntaxError"),
        ("policy", "def y(t): pass", "has no policy 'x'; choose from y"),
        ("learner", "def x(t): pass", "subclass of whittle_edge.Learner"),
        ("learner", LEARNER + " def estimate(*_): return 1", "one number per user"),
        ("learner", LEARNER + " def estimate(*_): raise KeyError(7)", "raised KeyError"),
    ],
)
def test_a_faulty_plug_in_is_named(tmp_path, setting, code, complaint):
    file = write(tmp_path / "bad.py", code)
    with pytest.raises(InputError, match=complaint) as error:
        simulate(**SMALL, **{setting: f"{file}:x"})
    assert "bad.py" in str(error.value)


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(InputError, match="built in"):
        whittle_edge.policy("edf")(len)


@pytest.mark.filterwarnings("error")
def test_the_environment_passes_gymnasiums_checker():
    check_env(gymnasium.make(ENV_ID, **SMALL).unwrapped)


def whittle_bids(observation):
    def cost(x):
        return np.where(x > 0, 5 + 0.1 * x**2, 0)

    tau, b, k, saving = observation.T
    return saving + 0.99 ** (tau - 1) * (cost(b - k * (tau - 1) - 1) - cost(b - k * tau))


@pytest.mark.parametrize("policy", ["by hand", "whittle", "edf", "priced"])
def test_playing_a_policys_bids_gives_exactly_the_simulators_reward(policy):
    scenario = SMALL if policy == "by hand" else SMALL | {"policy": policy}
    env, rewards, over = CellEnv(**scenario), [], False
    observation, _ = env.reset(seed=4)
    while not over:
        action = whittle_bids(observation) if policy == "by hand" else env.policy_bids()
        observation, reward, _, over, info = env.step(action)
        rewards.append(reward)
    expected = simulate(seed=4, **scenario).summary
    assert info["summary"] == expected
    assert rewards @ 0.99 ** np.arange(30) == pytest.approx(expected["reward"], rel=1e-12)


def test_episodes_follow_from_the_seed_and_differ_from_each_other():
    def starts(seed):
        env = CellEnv(**SMALL)
        return [env.reset(seed=seed)[0].tobytes(), env.reset()[0].tobytes()]

    assert starts(1) == starts(1)
    assert len({*starts(1), *starts(2)}) == 4


@pytest.mark.slow
def test_the_gymnasium_example_learns_to_beat_random_bids():
    done = execute("python", ROOT / "examples" / "gym_loop.py")
    rewards = {name: float(value) for name, value in map(str.split, done.stdout.splitlines())}
    assert rewards["learnt"] > rewards["random"] < rewards["whittle"]
