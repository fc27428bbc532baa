"""Tables without a header, and the rows that must never be taken for one."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.loading import read_inputs

JOBS = "jobA,7,100,104\njobB,3,101,106\njobC,5,103,109\n"
TASKS = [(100, 104, 7), (101, 106, 3), (103, 109, 5)]
BY_NUMBER = {"no_header": True, "map": "subtasks=2,arrival=3,deadline=4"}


@pytest.mark.parametrize(
    "text",
    [
        *(JOBS.replace(",", mark) for mark in (",", ";", "\t", "|", "   ", ", ")),
        "Jobs of May, by name\n\n" + JOBS,
        "# name size start end\n" + JOBS.replace(",", " "),
        JOBS.replace("jobA", "user").replace("jobB", "arrival"),
        JOBS.replace("jobA", ""),
        JOBS.replace("job", "a big job "),
        '[["a",7,100,104],["b",3,101,106],["c",5,103,109]]',
    ],
)
def test_columns_are_counted_from_one(tasks_in, text):
    assert tasks_in(text, **BY_NUMBER) == TASKS


def test_python_may_give_the_numbers_as_numbers(tasks_in):
    assert tasks_in(JOBS, no_header=True, map={"subtasks": 2, "arrival": 3, "deadline": 4}) == TASKS


@pytest.mark.parametrize(
    "names", ["", "subtasks=7,arrival=100,deadline=104", "user=jobA,subtasks=7,arrival=100"]
)
def test_a_file_that_seems_to_have_no_header_is_told_so(tasks_in, names):
    with pytest.raises(InputError, match=r"seems to have no header .*'jobA', '7'.*--no-header"):
        tasks_in(JOBS, map=names)


CELLS = st.sampled_from(["user", "arrival", "weight", "subtasks", "", "-", "a"])


@settings(max_examples=60)
@given(st.lists(st.tuples(CELLS, st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=5))
def test_no_row_of_data_is_ever_taken_for_the_header(tasks_in, rows):
    text = "".join(f"{word},{arrival},{size}\n" for word, arrival, size in rows)
    flags = {"map": "arrival=2,subtasks=3", "duration": 1}
    assert tasks_in(text, no_header=True, **flags) == sorted((a, a, size) for _, a, size in rows)
    with pytest.raises(InputError, match="seems to have no header"):
        tasks_in(text, **flags)


def test_numbers_also_name_the_columns_under_a_header(tasks_in):
    assert tasks_in("name,n,from,to\n" + JOBS, map=BY_NUMBER["map"]) == TASKS


def test_a_heading_may_be_a_number(tasks_in):
    assert tasks_in("arrival,2023,2024\n0,5,6\n", map="subtasks=2024", duration=1) == [(0, 0, 6)]


def test_the_header_that_pandas_makes_up_is_read_with_a_warning(tasks_in, caplog):
    assert tasks_in("0,1,2,3\n" + JOBS, map="subtasks=1,arrival=2,deadline=3") == TASKS
    assert "if it is data, use --no-header" in caplog.text


def test_a_table_that_names_its_columns_keeps_its_header_beside_one_without(saved):
    devices = saved("cpu_ghz,user\n0.5,jobA\n", "devices")
    flags = {"no_header": True, "map": "user=1,subtasks=2,arrival=3,deadline=4"}
    inputs = read_inputs(Scenario(tasks=saved(JOBS), devices=devices, **flags))
    assert (inputs.devices.names, len(inputs.tasks.arrival)) == (["jobA"], 3)


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        (JOBS, "", "has no header .*--map arrival=1"),
        (JOBS, "arrival=0", "from 1 to 4, not '0'"),
        (JOBS, "arrival=start", "from 1 to 4, not 'start'"),
        (JOBS, "arrival=3", "no column subtasks"),
        ("name,n,from,to\n" + JOBS, BY_NUMBER["map"], "row 1, column 3: 'from' is not a number"),
    ],
)
def test_a_mistake_without_a_header_is_named(tasks_in, text, names, message):
    with pytest.raises(InputError, match=message):
        tasks_in(text, no_header=True, map=names)


def test_movement_without_a_header_is_no_bonnmotion(saved):
    names = {"user": 1, "time": 2, "x_m": 3, "y_m": 4}
    path = saved("7 0 0 0 9 9\n7 5 10 20 9 9\n")
    fixes = read_inputs(Scenario(movement=path, no_header=True, map=names)).fixes
    assert (fixes.names, fixes.places.north.tolist()) == (["7"], [0, 20])


def test_a_long_heading_is_shown_whole_or_marked_as_cut(tasks_in):
    heading = "number_of_work_units_requested_per_instance_of_task"
    with pytest.raises(InputError, match=rf"'{heading}', 'x{{100}}\.\.\.'"):
        tasks_in(f"arrival,{heading},{'x' * 150}\n0,4,1\n", map=f"subtasks={heading[:40]}")
