"""Our CSV files are plain, safe in a spreadsheet, and read back unchanged."""

import csv

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from whittle_common.base.limits import SAVING_MJ
from whittle_common.model.scenario import Scenario
from whittle_common.readers.devices import read_devices
from whittle_common.readers.export import write_csv
from whittle_common.readers.tasks import read_tasks

AWKWARD = ["=1+1", "'=1", "''", "'tis", "-5", "@a", "NA", "007", "Zoë", "Zoe\u0308", "a,b", "a;b"]
AWKWARD += ['"a"', " a ", " ", "user", "1,5", "Total"]
LETTERS = st.sampled_from("'=+-@ ,;\"e\u0308") | st.characters(exclude_categories=["Cc", "Cs"])
NAMES = st.lists(st.text(LETTERS, min_size=1, max_size=6), min_size=1, max_size=6, unique=True)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("export") / "out.csv"


def test_the_file_is_plain_utf8_with_blanks_for_missing_values(path):
    columns = {"user": ["Zoë", "b"], "slot": np.array([1, -2]), "e": np.array([-0.1, np.nan])}
    write_csv(path, columns | {"left": [None, np.float64(3)]})
    assert path.read_bytes() == "user,slot,e,left\nZoë,1,-0.1,\nb,-2,,3.0\n".encode()


@pytest.mark.parametrize("start", ["=", "+", "-", "@", "\t", "\r", " ="])
def test_a_formula_stays_text(path, start):
    write_csv(path, {"user": [f"{start}A1"]})
    with path.open(newline="") as file:
        assert list(csv.DictReader(file)) == [{"user": f"'{start}A1"}]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(NAMES, st.booleans())
@example(AWKWARD, False)
@example(AWKWARD, True)
def test_every_name_reads_back_unchanged(path, names, alone):
    write_csv(path, {"user": names} | ({} if alone else {"cpu_ghz": [1.0] * len(names)}))
    assert read_devices(Scenario(devices=str(path))).names == names


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.floats(-SAVING_MJ, SAVING_MJ), min_size=1, max_size=8))
@example([1.234, -0.0, float("nan")])
@example([1.234])
@example([-SAVING_MJ, SAVING_MJ, 5e-324])
def test_our_tasks_file_reads_back_bit_for_bit(path, savings_mj):
    count = len(savings_mj)
    slots = np.arange(count)
    columns = {"user": AWKWARD[:count], "arrival": slots, "duration": slots + 1, "subtasks": slots}
    write_csv(path, columns | {"saving_mj": savings_mj, "unfinished": [None] * count})
    tasks = read_tasks(Scenario(tasks=str(path)))
    assert [tasks.names[user] for user in tasks.user] == AWKWARD[:count]
    assert tasks.deadline.tolist() == (2 * slots).tolist()
    assert tasks.saving_mj.tobytes() == np.array(savings_mj).tobytes()
