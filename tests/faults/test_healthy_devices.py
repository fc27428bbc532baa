"""A healthy device keeps its deadlines beside slow, stalled and poisonous ones, on virtual time."""

import pytest

from bs_server.work.confinement import Confinement
from bs_server.work.memory import Memory
from tests.faults.isolation_simulator import TROUBLES, harm


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("seed", range(2))
def test_a_healthy_device_stays_within_a_few_points(trouble, seed):
    assert harm(trouble, seed) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("trouble", TROUBLES)
def test_on_many_more_seeds(trouble):
    assert max(harm(trouble, seed) for seed in range(2, 12)) <= 0.05


def test_a_station_that_confines_nobody_is_caught(monkeypatch):
    monkeypatch.setattr(Confinement, "holds", lambda *_: False)
    assert harm("crashes", 0) > 0.5


def test_a_station_without_a_budget_is_caught(monkeypatch):
    monkeypatch.setattr(Memory, "has_room", lambda *_: True)
    monkeypatch.setattr(Memory, "is_behind", lambda *_: False)
    with pytest.raises(AssertionError, match="memory"):
        harm("large results", 0)
