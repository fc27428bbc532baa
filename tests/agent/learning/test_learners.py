import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.support import write
from user_agent.learning import LEARNERS, make_learner
from whittle_common.model.randomness import user_keys
from whittle_common.model.world import numbered_names
from whittle_edge import Scenario, simulate

LEARNING = [name for name in LEARNERS.built_in if name != "known"]
SEEN = [2.1, 0.4, 2.9, 1.7, 2.2]
SAVING, LOG_VARIANCE = np.meshgrid(np.linspace(-9, 11, 2001), np.linspace(-5, 6, 500))
VARIANCE = np.exp(LOG_VARIANCE)


def taught(name, observations, users=1, **scenario):
    keys = user_keys(0, numbered_names("user", users))
    learner = make_learner(Scenario(learner=name, **scenario), np.ones(users), keys)
    for slot, value in enumerate(observations):
        learner.observe(slot, np.arange(users), np.full(users, float(value)))
    return learner


def posterior_moments(prior_of_saving):
    """The mean and variance of E, and the mean of the noise's variance, by quadrature."""
    weight = prior_of_saving * stats.invgamma(1, scale=1).pdf(VARIANCE) * VARIANCE
    for value in SEEN:
        weight *= stats.norm.pdf(value, SAVING, np.sqrt(VARIANCE))
    mean = np.average(SAVING, weights=weight)
    return (
        mean,
        np.average((SAVING - mean) ** 2, weights=weight),
        np.average(VARIANCE, weights=weight),
    )


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=20))
def test_one_observation_at_a_time_gives_the_batch_formulas(observations):
    n, mean = len(observations), np.mean(observations)
    deviations = np.sum((np.array(observations) - mean) ** 2)
    phi = 1 + deviations / 2 + n * (mean - 1) ** 2 / (2 * (1 + n))
    learner = taught("bayes-mean", observations)
    ours = np.concatenate([learner.mu, learner.lam, learner.nu, learner.phi])
    assert ours == pytest.approx([(1 + n * mean) / (1 + n), 1 + n, 1 + n / 2, phi], abs=1e-9)
    assert taught("mle", observations).estimate(n) == pytest.approx([mean], abs=1e-9)


def test_the_conjugate_posterior_and_its_draws_match_numerical_integration():
    mean, variance, noise = posterior_moments(stats.norm.pdf(SAVING, 1, np.sqrt(VARIANCE)))
    learner = taught("bayes", SEEN, users=40_000)
    assert learner.mu[0] == pytest.approx(mean, rel=1e-4)
    assert learner.phi[0] / (learner.nu[0] - 1) == pytest.approx(noise, rel=1e-3)
    draws = learner.estimate(len(SEEN))
    assert (draws.mean(), draws.var()) == pytest.approx((mean, variance), rel=0.03)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ("laplace", stats.laplace(1, 0.2).pdf),
        ("gaussian", stats.norm(1, np.sqrt(0.1)).pdf),
        ("own", stats.uniform(2, 1).pdf),
    ],
)
def test_a_long_chain_matches_the_true_posterior_found_by_quadrature(prior, density, tmp_path):
    if prior == "own":
        code = "import numpy as np\ndef flat(e): return np.where((2 < e) & (e < 3), 0, -np.inf)\n"
        prior = f"{write(tmp_path / 'prior.py', code)}:flat"
    mean, variance, _ = posterior_moments(density(SAVING))
    learner = taught("psbl", SEEN, users=200, prior=prior, chain_steps=1)
    chain = np.array([learner.estimate(slot) for slot in range(4000)])[2000:]
    # The walkers that start outside the own prior's support and have not yet found it.
    chain = chain[:, density(chain[0]) > 0]
    assert chain.shape[1] > 150
    assert chain.mean() == pytest.approx(mean, abs=0.01)
    assert chain.var() == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("name", LEARNING)
@settings(max_examples=25)
@given(st.lists(st.none() | st.floats(-1e12, 1e12), max_size=30))
def test_no_estimate_is_ever_nan(name, events):
    learner, row = taught(name, []), np.array([0])
    for slot, value in enumerate(events):
        learner.restart(row) if value is None else learner.observe(slot, row, np.array([value]))
        assert np.isfinite(learner.estimate(slot)).all()


@pytest.mark.parametrize("name", LEARNING)
def test_memory_does_not_grow_with_slots(name):
    def peak_bytes(slots):
        tracemalloc.start()
        simulate(users=2000, slots=slots, learner=name, savings="gaussian", record=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(20) * 1.1 > peak_bytes(100)


def test_tracking_is_never_told_of_a_change_yet_follows_one():
    told, untold = taught("tracking", [1] * 30), taught("tracking", [1] * 30)
    told.restart(np.array([0]))
    assert told.estimate(30) == untold.estimate(30)
    told.observe(30, np.array([0]), np.array([-40.0]))
    assert told.estimate(31) < -30


def test_tracking_forgets_a_fade_but_keeps_a_lasting_change():
    faded, changed = (
        taught("tracking", [1] * 30 + [-40] * 3),
        taught("tracking", [1] * 30 + [60] * 30),
    )
    for learner, expected in ((faded, 1), (changed, 60)):
        estimates = [learner.estimate(slot)[0] for slot in range(100, 130)]
        assert estimates[-1] == pytest.approx(expected, abs=0.5)


def mean_reward(learner, savings):
    scenario = Scenario(servers=30, alpha=0.5, learner=learner, savings=savings)
    return np.mean([simulate(scenario, seed=s, record=False).summary["reward"] for s in range(8)])


@pytest.mark.parametrize("savings", ["gaussian", "laplace"])
@pytest.mark.slow
def test_tracking_earns_more_than_the_papers_learners(savings):
    assert mean_reward("tracking", savings) > max(mean_reward(n, savings) for n in ("mle", "bayes"))


def test_tracking_earns_nearly_what_knowing_the_truth_does():
    assert mean_reward("tracking", "physical") >= 0.98 * mean_reward("known", "physical")
