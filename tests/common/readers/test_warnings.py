"""Figures that would mislead come with one line that says so."""

import pytest

import whittle_edge
from whittle_edge.results.wording import summary_lines

HEADER = "user,arrival,duration,subtasks\n"
LATE = HEADER + "a,3000,3,50\nb,3001,2,40\n"


def test_a_discount_that_hides_a_trace_is_pointed_out(saved, caplog):
    summary = whittle_edge.simulate(tasks=saved(LATE), servers=0, cpu_ghz=1).summary
    [record] = caplog.records
    assert "hides 2 of 2 tasks from the reward, as from slot 459 on" in record.getMessage()
    penalties = 5 + 0.1 * 47**2 + 5 + 0.1 * 38**2
    assert summary["reward"] == pytest.approx(-penalties * 0.99**3002)
    assert f"{-penalties:.1f} mJ undiscounted" in dict(summary_lines(summary))["Reward"]


def test_slots_that_leave_rows_uncounted_say_how_many(saved, caplog):
    text = HEADER + "a,0,2,2\na,5,2,50\na,9,2,50\n"
    assert whittle_edge.simulate(tasks=saved(text), slots=6).summary["tasks"] == 1
    [record] = caplog.records
    assert "--slots 6 leaves 2 of 3 tasks uncounted" in record.getMessage()


def test_a_run_in_which_nobody_bids_names_the_likely_unit(saved, caplog):
    channel = saved("time,rate_bps\n0,41.5\n1,38\n")
    assert whittle_edge.simulate(channel=channel, users=5, slots=20).summary["grants"] == 0
    assert "no link saves energy (the best carries 41.5 bit/s)" in caplog.text


def test_so_does_one_whose_slots_are_too_short_to_send_in(saved, caplog):
    flags = {"channel": saved("time,rate_bps\n0,2e5\n"), "slot_seconds": 1e-4}
    assert whittle_edge.simulate(users=5, slots=20, **flags).summary["grants"] == 0
    assert "no link can send a subtask within a slot" in caplog.text


def test_an_experiment_says_it_once(saved, caplog):
    tasks = saved(HEADER + "a,0,2,2\na,5,2,50\n")
    whittle_edge.compare(tasks=tasks, slots=6, policies=["edf", "lst"], seeds=2, jobs=1)
    assert caplog.text.count("uncounted") == 1


def test_an_environment_says_it_once(saved, caplog):
    from whittle_edge.gym import CellEnv

    CellEnv(whittle_edge.Scenario(tasks=saved(LATE), slots=3003)).reset(seed=1)
    assert caplog.text.count("the discount") == 1


def test_names_that_only_look_alike_are_pointed_out(tasks_in, caplog):
    tasks_in(HEADER + "cam one,0,3,4\ncam\xa0one,5,3,4\n")
    assert r"'cam one' and 'cam\xa0one' look alike" in caplog.text


@pytest.mark.parametrize("other", ["Bob", "bob.", "\uff42ob", "b\u200bob"])
def test_so_are_names_typed_in_two_ways(tasks_in, caplog, other):
    tasks_in(HEADER + f"bob,0,3,4\n{other},5,3,4\n")
    assert "count as two names" in caplog.text


def test_a_unit_for_a_column_that_is_not_there_is_pointed_out(saved, caplog):
    whittle_edge.simulate(tasks=saved(HEADER + "a,0,3,5\n"), slot_seconds=1, unit="time=ms")
    assert "--unit time changes nothing" in caplog.text


def test_a_sound_run_says_nothing(saved, caplog):
    tasks = saved(HEADER + "a,0,3,5\nb,460,2,4\n")
    whittle_edge.simulate(tasks=tasks, channel=saved("time,rate_bps\n0,4e7\n", "log"), discount=1)
    assert not caplog.text
