"""What a trace's columns mean, and which traces are refused."""

import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.tasks import read_tasks

HEADER = "user,arrival,duration,subtasks\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("trace") / "tasks.csv"

    def read(text, **flags):
        path.write_text(text, encoding="utf-8")
        return read_tasks(Scenario(tasks=str(path), **flags))

    return read


def test_a_deadline_is_the_last_slot_of_the_duration(read):
    tasks = read(HEADER + "b,4,3,7\na,0,1,0\n")
    assert (tasks.names, tasks.user.tolist()) == (["a", "b"], [0, 1])
    assert tasks.arrival.tolist() == [0, 4]
    assert tasks.deadline.tolist() == [0, 6]
    assert tasks.subtasks.tolist() == [0, 7]
    assert all(map(math.isnan, tasks.saving_mj))


def test_a_row_of_totals_is_refused_but_a_user_called_total_is_not(read):
    rows = HEADER + "a,0,4,9\nb,1,3,7\n"
    with pytest.raises(InputError, match="row 4, column user: 'Total' heads a row of sums"):
        read(rows + "Total,1,7,16\n", subtask_size=4)
    assert read(rows + "Total,1,7,5\n").names == ["Total", "a", "b"]


def test_a_trace_without_users_has_no_names(read):
    tasks = read("arrival,deadline,subtasks\n2,2,1\n")
    assert (tasks.names, tasks.user, tasks.deadline.tolist()) == (None, None, [2])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(*[st.integers(low, 3000) for low in (0, 1, 0)], st.sampled_from(["0.1", "0.07", "0.3", "2"]))
def test_slots_and_subtasks_match_exact_fractions(read, start, length, size, unit):
    tasks = read(
        f"{HEADER}a,{start / 10},{length / 10},{size / 10}\n", slot_seconds=unit, subtask_size=unit
    )
    start, length, size = (Fraction(n, 10) / Fraction(unit) for n in (start, length, size))
    assert tasks.arrival[0] == math.floor(start)
    assert tasks.deadline[0] == math.floor(start) + math.ceil(length) - 1
    assert tasks.subtasks[0] == math.ceil(size)


def test_rounding_error_moves_no_task_to_another_slot(read):
    tasks = read("arrival,subtasks\n0.3,1\n", slot_seconds=0.1, duration=1.1)
    assert (tasks.arrival[0], tasks.deadline[0]) == (3, 13)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.tuples(*[st.integers(1, 3)] * 5), min_size=1, max_size=12))
def test_rows_are_ordered_by_their_content(read, rows):
    lines = [f"{a / 4},{d},{b},{e},u{u}" for a, d, b, e, u in rows]
    tasks = read("\n".join(["arrival,deadline,subtasks,saving_mj,user", *lines]), slot_seconds=1)
    users = [tasks.names[user] for user in tasks.user]
    assert list(zip(tasks.deadline, tasks.subtasks, tasks.saving_mj, users, strict=True)) == [
        (d, b, e, f"u{u}") for _, d, b, e, u in sorted(rows)
    ]


@pytest.mark.parametrize(
    ("flags", "deadline"),
    [
        ({"map": "deadline=deadline"}, 9),
        ({"map": "duration=duration"}, 3),
        ({"map": "deadline=Due"}, 20),
        ({"map": "duration=deadline"}, 10),
        ({"duration": 5}, 6),
    ],
)
def test_a_flag_beats_columns_that_are_merely_present(read, flags, deadline):
    assert (
        read("arrival,duration,deadline,due,subtasks\n2,2,9,20,1\n", **flags).deadline == deadline
    )


def test_unix_time_counts_from_the_earliest_arrival(read, caplog):
    tasks = read(HEADER + "a,1700000000.3,1,1\na,1700000000,1,1\n", slot_seconds=0.1)
    assert tasks.arrival.tolist() == [0, 3]
    assert "Unix time" in caplog.text


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("a,0,1,1\n\nb,x,1,1", {}, r"tasks.csv, row 4, column arrival: 'x' is not a number"),
        ("a,-1,1,1", {}, "row 2, column arrival: '-1' is negative"),
        ("a,0,0,1", {}, "column duration: '0' leaves no time"),
        ("a,0,1,-2", {}, "column subtasks: '-2' is below 0"),
        ("a,0,1,1e13", {}, "limit of 1,000,000,000,000 subtasks"),
        ("a,0.5,1,1", {}, "--slot-seconds"),
        ("a,2024-01-31,1,1", {}, "--slot-seconds"),
        ("a,0,1,1", {"duration": 1.5}, "--slot-seconds"),
        (",0,1,1", {}, "column user: an empty cell is not a name"),
        ("a\x07,0,1,1", {}, "control character"),
        ("a" * 129 + ",0,1,1", {}, "longer than 128 bytes"),
        ("a,0,1,1\na,9999999,2,1", {}, "row 3, .* limit of 10,000,000 "),
        ("a,0,1,1\na,200000,1,1", {"users": 100_000}, "row 3, .* users x slots"),
        ("a,1e300,1,1", {"slots": 5}, "row 2, column arrival"),
        ("a,0,1,1", {"map": "arival=x"}, "did you mean 'arrival'.*rate_bps"),
        ("a,0,1,1", {"map": "user=who"}, "no column 'who' for --map user; its columns are 'user'"),
        ("a,0,1,1", {"map": "duration=duration", "duration": 2}, "keep one"),
        ("a,0,1,1", {"map": "subtasks=duration"}, "no column duration or deadline"),
    ],
)
def test_a_mistake_is_named_in_one_line(read, rows, flags, message):
    with pytest.raises(InputError, match=message) as caught:
        read(HEADER + rows, **flags)
    assert "\n" not in str(caught.value)


def test_a_deadline_before_its_arrival_is_refused(read):
    with pytest.raises(InputError, match="row 2, column deadline: '4' is before its arrival"):
        read("arrival,deadline,subtasks\n5,4,1\n")


def test_a_duration_and_a_deadline_must_agree(read):
    assert read("arrival,duration,deadline,subtasks\n2,2,3,1\n").deadline == 3
    with pytest.raises(InputError, match=r"disagrees .* --map"):
        read("arrival,duration,deadline,subtasks\n2,2,4,1\n")


def test_slots_lets_a_longer_trace_be_cut_short(read):
    assert read(HEADER + "a,20000000,1,1", slots=10).deadline == 20_000_000


@pytest.mark.parametrize("year", [1924, 2124, 9024])
@pytest.mark.parametrize("flags", [{"slot_seconds": 1}, {"slot_seconds": 86400, "slots": 9}])
def test_a_date_mistyped_by_a_century_is_refused_at_any_slot_length(read, year, flags):
    with pytest.raises(InputError, match=r"row 3, column arrival: .* mistyped"):
        read(f"{HEADER}a,2024-01-01,1,1\na,{year}-01-02,1,1\na,2024-01-03,1,1\n", **flags)


def seconds_between(read, first, second, **flags):
    text = f'arrival,deadline,subtasks\n"{first}","{second}",1\n'
    return read(text, slot_seconds=1, **flags).deadline[0]


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-01-31T14:05:00",
        "2024-01-31 14:05:00.9999999",
        "2024-01-31 14.05",
        "2024/1/31 14:05",
        "2024.01.31_14.05.00",
        "20240131T140500",
        "31/01/2024 14:05",
        "31.01.2024, 14:05:00,5",
        "1/31/24 2:05 PM",
        "1/31/2024 2:05:00\u202fp.m.",
        "31-Jan-24 14:05",
        "Wed, 31 Jan 2024 14:05:00",
        "January 31st, 2024 at 2:05 pm",
        "2024年1月31日 14:05",
    ],
)
def test_the_usual_spellings_of_a_date_agree(read, spelling):
    assert seconds_between(read, "2024-01-31", spelling) == 14 * 3600 + 5 * 60


@pytest.mark.parametrize(
    "later",
    [
        "2019-11-03 01:30:00-08:00",
        "2019-11-03T09:30Z",
        "3 Nov 2019 15:00 +0530",
        "2019/11/3 9:30 UTC",
    ],
)
def test_utc_offsets_are_honoured(read, later):
    assert seconds_between(read, "2019-11-03 01:30:00-07:00", later) == 3600


def test_twelve_am_is_midnight(read):
    assert seconds_between(read, "1/31/2024 12:00 AM", "1/31/2024 12:00 PM") == 12 * 3600


def test_times_of_day_count_from_the_earliest(read):
    tasks = read(HEADER + "a,9:00:00,0:01:30,1\na,10:00:05,1:00:00,1\n", slot_seconds=1)
    assert (tasks.arrival.tolist(), tasks.deadline.tolist()) == ([0, 3605], [89, 7204])


@pytest.mark.parametrize(("order", "days"), [("dmy", 1), ("mdy", 31)])
def test_date_order_settles_day_and_month(read, order, days):
    assert seconds_between(read, "01/02/2024", "02/02/2024", date_order=order) == days * 86400


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("01/02/2024", "02/02/2024", "day or its month first.*--date-order"),
        ("13/01/2024", "01/14/2024", "not a day of the calendar with the day first"),
        ("2023-02-28", "2023-02-29", "not a day of the calendar"),
        ("2024-01-31 10:00", "2024-01-31 25:00", "not a time of day"),
        ("2024-01-31 10:00", "2024-01-31 11:00Z", "has a UTC offset"),
        ("2024-01-31 10:00 IST", "2024-01-31 11:00 IST", "unknown time zone"),
    ],
)
def test_a_doubtful_date_is_refused(read, first, second, message):
    with pytest.raises(InputError, match=message):
        seconds_between(read, first, second)


def test_a_weight_stays_with_its_task(read):
    tasks = read("arrival,subtasks,weight\n5,1,2\n0,1,7\n0,1,0.5\n", duration=1)
    assert tasks.weight.tolist() == [0.5, 7, 2]
    assert read(HEADER + "a,0,1,1\n").weight is None
