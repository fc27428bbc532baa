import math

import numpy as np
import pytest
from scipy import stats

from tests.support import write
from whittle_common.model import energy, randomness
from whittle_common.model.randomness import Purpose
from whittle_common.model.world import numbered_names
from whittle_edge import InputError, simulate

ONE_DEVICE = {
    "cpu_ghz": 0.4,
    "cycles_per_bit": 3e5,
    "subtask_bits": 150,
    "power_dbm": 23,
    "distance_m": 200,
}
POWER_W = 10**2.3 / 1000
NOISE_W = 10**-17.4 / 1000 * 1e6
LOCAL_J = 1e-28 * 0.4e9**2 * 3e5 * 150


def saving_mj_at(rate_bps):
    return 1000 * 5 * (LOCAL_J - 150 * POWER_W / rate_bps)


def test_the_saving_matches_a_calculation_by_hand():
    tasks = simulate(users=1, slots=50, **ONE_DEVICE).tasks
    key = randomness.user_keys(0, ["user-0"])
    for arrival, saving_mj in zip(tasks["arrival"].tolist(), tasks["saving_mj"], strict=True):
        fade = -math.log(randomness.uniform(key, Purpose.FADING, arrival)[0])
        snr = POWER_W * fade * 1e-4 * (1 / 200) ** 4 / NOISE_W
        assert saving_mj == pytest.approx(saving_mj_at(1e6 * math.log2(1 + snr)))


@pytest.mark.parametrize(
    ("column", "value", "rate_bps"),
    [
        ("rate_bps", 2e5, 2e5),
        ("snr_db", 10, 1e6 * math.log2(11)),
        ("gain_db", -130, 1e6 * math.log2(1 + POWER_W * 1e-13 / NOISE_W)),
    ],
)
def test_a_measured_channel_sets_the_saving(tmp_path, column, value, rate_bps):
    log = write(tmp_path / "log.csv", f"time,{column}\n0,{value}\n1,{value}\n")
    tasks = simulate(users=2, slots=20, channel=log, **ONE_DEVICE).tasks
    assert tasks["saving_mj"] == pytest.approx(saving_mj_at(rate_bps))


def test_the_saving_follows_a_looping_log_and_nobody_offloads_in_an_outage(tmp_path):
    log = write(tmp_path / "log.csv", "time,user,rate_bps\n0,a,1e5\n1,a,0\n2,a,1e6\n")
    tasks = write(tmp_path / "tasks.csv", "user,arrival,duration,subtasks\na,0,6,100\n")
    result = simulate(tasks=tasks, channel=log, policy="edf", **ONE_DEVICE)
    assert result.grants["slot"].tolist() == [0, 2, 3, 5]
    expected_j = 2 * (saving_mj_at(1e5) + saving_mj_at(1e6)) / 1000
    assert result.summary["energy_saved_j"] == pytest.approx(expected_j)


def test_users_are_dealt_different_places_in_a_log(tmp_path):
    rows = "".join(f"{second},{1e5 + 1e3 * second}\n" for second in range(500))
    log = write(tmp_path / "log.csv", "time,rate_bps\n" + rows)
    tasks = simulate(users=40, slots=1, arrival_probability=1, channel=log, **ONE_DEVICE).tasks
    assert len(set(tasks["saving_mj"])) > 30


def test_speedup_is_not_cheated_by_floating_point():
    assert 0.6 / 0.2 < 3
    assert energy.speedup(np.array([0.2, 0.21, 0.6]), 0.6).tolist() == [3, 2, 1]


def test_a_device_faster_than_the_edge_is_refused_by_name():
    with pytest.raises(InputError, match="'user-0' has cpu_ghz 3"):
        simulate(cpu_ghz=3)


KEYS = randomness.user_keys(7, numbered_names("user", 20_000))


@pytest.mark.parametrize(
    ("draws", "law"),
    [
        (randomness.uniform(KEYS, Purpose.ARRIVAL, 3), stats.uniform),
        (randomness.uniform(KEYS[:1], Purpose.ARRIVAL, np.arange(20_000)), stats.uniform),
        (randomness.normal(KEYS, Purpose.NOISE, 3), stats.norm),
        (randomness.laplace(KEYS, Purpose.SAVING, 3), stats.laplace),
        (randomness.student(KEYS, Purpose.LEARNER, 3, np.full(20_000, 3.0)), stats.t(3)),
    ],
)
def test_draws_follow_their_laws(draws, law):
    assert stats.kstest(draws, law.cdf).pvalue > 0.001


def test_draws_of_other_slots_purposes_seeds_and_users_are_unrelated():
    other_seed = randomness.user_keys(8, numbered_names("user", 20_000))
    draws = [
        randomness.uniform(KEYS, Purpose.ARRIVAL, 3),
        randomness.uniform(KEYS, Purpose.ARRIVAL, 4),
        randomness.uniform(KEYS, Purpose.SHAPE, 3),
        randomness.uniform(KEYS, Purpose.ARRIVAL, 3, draw=1),
        randomness.uniform(other_seed, Purpose.ARRIVAL, 3),
        randomness.uniform(np.roll(KEYS, 1), Purpose.ARRIVAL, 3),
    ]
    assert np.abs(np.corrcoef(draws) - np.eye(6)).max() < 4 / math.sqrt(20_000)


def test_a_key_does_not_depend_on_the_names_beside_it():
    together = randomness.user_keys(1, ["Zoë", "a-much-longer-name-than-that", "Zoe"])
    assert together[0] == randomness.user_keys(1, ["Zoë"])[0] != together[2]
