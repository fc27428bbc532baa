"""Bad rows stop a run, unless --skip-bad-rows counts them."""

import pytest

import whittle_edge
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.devices import read_devices
from whittle_edge.results.wording import summary_lines

CLUSTER = "start,end,size\n10,14,5\n11,0,3\n,15,2\n-20,16,4\n12,18,6\n"
NAMES = "arrival=start,deadline=end,subtasks=size"
HEADER = "user,arrival,duration,subtasks\n"


def test_the_error_offers_the_flag(tasks_in):
    with pytest.raises(InputError, match=r"row 4, column start: an empty .*--skip-bad-rows"):
        tasks_in(CLUSTER, map=NAMES)


def test_skipped_rows_are_counted_by_cause_in_one_line_and_in_the_summary(saved, caplog):
    result = whittle_edge.simulate(tasks=saved(CLUSTER), map=NAMES, skip_bad_rows=True)
    causes = ["arrival is missing", "arrival is negative", "deadline is before its arrival"]
    assert (result.summary["tasks"], result.summary["skipped_rows"]) == (2, 3)
    assert result.summary["skipped_by_cause"] == dict.fromkeys(causes, 1)
    [record] = caplog.records
    assert "skipped 3 rows: arrival is missing (1, first row 4)" in record.getMessage()
    assert "3 rows" in dict(summary_lines(result.summary))["Skipped"]


@pytest.mark.parametrize(
    "row",
    [
        "a,soon,1,1",
        "a,1,0,1",
        "a,1,1,-1",
        "a,1,1,1e999",
        ",1,1,1",
        "a\x07,1,1,1",
        "a,1,1,1,1",
        "a,1",
        "user,arrival,duration,subtasks",
    ],
)
@pytest.mark.parametrize("place", [0, 1, 2])
def test_the_rest_read_as_if_the_row_were_not_there(tasks_in, row, place):
    rows = ["a,0,2,3", "b,4,1,6"]
    text = HEADER + "\n".join([*rows[:place], row, *rows[place:]])
    with pytest.raises(InputError, match=f"row {place + 2}.*--skip-bad-rows"):
        tasks_in(text)
    assert tasks_in(text, skip_bad_rows=True) == [(0, 1, 3), (4, 4, 6)]


@pytest.mark.parametrize(
    ("first", "second", "bad"),
    [
        ("2024-01-31 10:00:00", "2024-01-31 10:00:05", ["", "2024-02-30", "1970-01-01", "never"]),
        ("10:00:00", "10:00:05", ["", "10:61:00"]),
        ("1700000000000", "1700000005000", ["", "0", "-1"]),
    ],
)
def test_a_skipped_time_does_not_move_the_start(tasks_in, first, second, bad):
    for cell in bad:
        text = f"arrival,subtasks\n{cell},9\n{first},1\n{second},2\n"
        flags = {"slot_seconds": 1, "duration": 1, "skip_bad_rows": True}
        assert tasks_in(text, **flags) == [(0, 0, 1), (5, 5, 2)]


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("a,0,1,1\na,0.5,1,1", {}, "need --slot-seconds$"),
        ('a,0,1,1\na,0,1,"1,234"', {}, "--decimal comma$"),
        ("a,1/1/2024,1,1\na,1/2/2024,1,1", {"slot_seconds": 1}, "--date-order dmy or mdy$"),
        ("a,x,1,1\na,y,1,1", {}, "'x' is not a number$"),
        ("a,x,1,1\na,-1,1,1", {}, "none is left$"),
    ],
)
def test_skipping_is_no_cure_for_a_missing_flag_or_a_wrong_column(tasks_in, rows, flags, message):
    with pytest.raises(InputError, match=message):
        tasks_in(HEADER + rows, skip_bad_rows=True, **flags)


def test_every_kind_of_file_can_skip(saved, tasks_in, link_in, caplog):
    text = "user,cpu_ghz\na,1\nb,fast\na,0.5\nc,1\n"
    assert read_devices(Scenario(devices=saved(text), skip_bad_rows=True)).names == ["a", "c"]
    assert link_in("time,snr_db\n0,1\n,9\n1,2\n", skip_bad_rows=True) == ("snr_db", [1, 2])
    assert link_in("1\n1\nx\n2\n", skip_bad_rows=True) == ("rate_bps", [1500 * 12_000])
    caplog.clear()
    text = '{"arrival": 0, "subtasks": 4}\n{"arrival": 1, "sub\n'
    assert tasks_in(text, duration=1, skip_bad_rows=True) == [(0, 0, 4)]
    assert "skipped 1 row: not a JSON object (1, first row 2)" in caplog.text


def test_a_saved_run_repeats_with_its_units_and_its_skipped_rows(saved, tmp_path):
    flags = {"no_header": True, "skip_bad_rows": True, "unit": "arrival=ms", "slot_seconds": 1}
    names = {"arrival": 1, "duration": 2, "subtasks": 3}
    result = whittle_edge.simulate(tasks=saved("0,2,3\n,1,1\n1500,2,3\n"), map=names, **flags)
    result.save(tmp_path)
    again = whittle_edge.simulate(whittle_edge.load_scenario(tmp_path / "scenario.toml"))
    assert again.summary == result.summary
    assert (again.summary["slots"], again.summary["skipped_rows"]) == (3, 1)
