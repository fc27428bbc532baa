"""A finite but absurd number is refused by name, or gives finite figures. It never overflows."""

import dataclasses
import math

import pytest

from tests.support import write
from whittle_edge import InputError, Scenario, run, simulate

pytestmark = pytest.mark.filterwarnings("error", "ignore:.* has no effect")

SMALL = Scenario(users=4, slots=12)
EXTREMES = (5e-324, 1e-300, 1e-100, 1e-20, 1e20, 1e100, 1e300, 1.7976931348623157e308)
REAL_SETTINGS = [
    field.name
    for field in dataclasses.fields(Scenario)
    if isinstance(field.default, float | tuple) and field.default
]
PAIRS = [("edf", "mle"), ("priced", "tracking"), ("stlw", "psbl"), ("finish", "bayes")]


def assert_finite(**settings):
    for policy, learner in PAIRS:
        summary = simulate(SMALL, policy=policy, learner=learner, **settings).summary
        assert all(math.isfinite(x) for x in summary.values() if isinstance(x, float)), settings


@pytest.mark.parametrize("setting", REAL_SETTINGS)
def test_an_extreme_setting_is_named_or_harmless(setting):
    for value in (*EXTREMES, -300, 300):
        try:
            assert_finite(**{setting: value})
        except InputError as error:
            assert setting in str(error)


def test_a_capacitance_that_lost_its_minus_sign_is_refused():
    with pytest.raises(InputError, match=r"user 'user-0' would save .* mJ.*capacitance"):
        simulate(SMALL, capacitance=1e28)


@pytest.mark.parametrize("sentinel", [EXTREMES[-1], -EXTREMES[-1], 3.4028235e38])
def test_a_largest_float_in_place_of_a_saving_is_named_by_row(tmp_path, sentinel):
    text = f"arrival,duration,subtasks,saving_mj\n0,3,5,1\n0,3,5,{sentinel}\n"
    with pytest.raises(InputError, match="row 3, column saving_mj"):
        simulate(tasks=write(tmp_path / "t.csv", text))


@pytest.mark.parametrize("rate_bps", EXTREMES[:4])
def test_a_vanishing_rate_is_an_outage(tmp_path, rate_bps):
    log = write(tmp_path / "log.csv", f"time,rate_bps\n0,{rate_bps}\n1,{rate_bps}\n")
    assert simulate(SMALL, channel=log, policy="edf").summary["grants"] == 0


@pytest.mark.parametrize(
    ("setting", "value"),
    [("coherence", 10**23), ("chain_steps", 10**12), ("slot_seconds", 1e-320), ("timeout", 1e10)],
)
def test_a_count_or_time_past_any_use_is_named(setting, value):
    with pytest.raises(InputError, match=setting):
        run(SMALL, **{setting: value})
