"""The learnt cost of a call, against the formula that made the samples."""

import random

import pytest

from bs_server.work.cost_learner import CostLearner


def teach(learner, truth, rng, calls, sizes=(1000, 1000), most=16, noise=0.03):
    for _ in range(calls):
        items = rng.randint(1, most)
        size_bytes = sum(rng.randint(*sizes) for _ in range(items))
        learner.learn(items, size_bytes, truth(items, size_bytes) * rng.lognormvariate(0, noise))


def accelerator(items, size_bytes):
    return 0.056 + 0.004 * items


@pytest.mark.parametrize("seed", range(40))
def test_any_mix_of_the_three_terms_is_learnt(seed):
    rng, learner = random.Random(seed), CostLearner(16)
    fixed_s, item_s, byte_s = (rng.choice([0, rng.uniform(0.2, 1)]) * s for s in (0.1, 0.02, 1e-6))

    def truth(items, size_bytes):
        return 0.0005 + fixed_s + item_s * items + byte_s * size_bytes

    teach(learner, truth, rng, 200, sizes=(1000, 60_000), most=rng.choice([4, 16]))
    for items, size_bytes in ((1, 30_000), (2, 20_000), (4, 200_000)):
        assert learner.cost.of(items, size_bytes) == pytest.approx(truth(items, size_bytes), 0.15)
        assert learner.hopeful_s(items, size_bytes) < 1.05 * truth(items, size_bytes)


def test_one_stalled_call_changes_nothing():
    learner = CostLearner(16)
    teach(learner, accelerator, random.Random(0), 50)
    before = learner.cost
    learner.learn(4, 4000, 3.0)
    assert learner.cost == before


def test_a_slow_spell_is_believed_after_two_calls_and_its_end_after_one():
    learner, rng = CostLearner(16), random.Random(0)
    teach(learner, accelerator, rng, 50)
    teach(learner, lambda *call: 10 * accelerator(*call), rng, 2, most=1)
    assert learner.cost.of(1, 1000) == pytest.approx(0.6, 0.15)
    teach(learner, accelerator, rng, 1, most=1)
    assert learner.cost.of(1, 1000) == pytest.approx(0.06, 0.15)
    assert learner.cost.of(16, 16_000) == pytest.approx(0.12, 0.25)


def test_nothing_is_ruled_out_for_a_size_unlike_any_seen():
    learner = CostLearner(None)
    for _ in range(5):
        learner.learn(1, 25_000_000, 1.0)
    assert learner.hopeful_s(1, 25_000_000) > 0.5
    assert learner.hopeful_s(1, 1) < 0.05
