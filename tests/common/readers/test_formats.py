"""Every format and archive gives the same tasks, within the same limits."""

import bz2
import csv
import datetime
import gzip
import io
import json
import lzma
import re
import sys
import tarfile
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from whittle_common.base.errors import InputError
from whittle_common.readers.cells.bulk import plain_decimals
from whittle_common.readers.cells.ordering import order_by
from whittle_common.readers.formats import delimited, packing, source
from whittle_common.readers.formats.splitting import split_regular

COLUMNS = {"arrival": [0, 2], "duration": [3.0, 1.0], "subtasks": [4, 6], "user": ["é", "b c"]}
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
ROWS = [list(record.values()) for record in RECORDS]
TASKS = [(0, 2, 4), (2, 2, 6)]
CSV = b"arrival,duration,subtasks\n0,3,4\n2,1,6\n"


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return saved.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(saved := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return saved.getvalue()


def parquet(columns, **options):
    pq.write_table(pa.table(columns), saved := io.BytesIO(), **options)
    return saved.getvalue()


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


FORMS = {
    "spaces": '  arrival  duration subtasks user\n 0   3\t4 é \n# noon\n2 1 6 "b c"\n',
    "spaces under a comment": "# By user, arrival\n# arrival duration subtasks\n0 3 4\n2 1 6",
    "json lines": lines(RECORDS),
    "json lines with gaps": lines([RECORDS[0] | {"ids": [1, 2], "x": float("nan")}])
    + "\n"
    + lines(RECORDS[1:]),
    "json lines of arrays": lines([list(COLUMNS), *ROWS]),
    "json under a comment": "// exported in May\n" + lines(RECORDS),
    "no-break spaces": CSV.decode().replace(",", "\xa0"),
    "text under a title in brackets": b"[1] May\n" + CSV,
    "text under a line of json": b'{"month": 5}\n' + CSV,
    "json array": json.dumps(RECORDS),
    "json array over lines": json.dumps(RECORDS, indent=2),
    "json array with a record a line": "[" + ",\n".join(map(json.dumps, RECORDS)) + "\n]",
    "json in utf-16": json.dumps(RECORDS, ensure_ascii=False).encode("utf-16"),
    "json under a key": json.dumps({"version": 1, "tasks": RECORDS}),
    "json of texts": json.dumps(
        [{k: str(v).removesuffix(".0") for k, v in each.items()} for each in RECORDS]
    ),
    "json rows": json.dumps([list(COLUMNS), *ROWS]),
    "json columns": json.dumps(COLUMNS),
    "json as pandas writes it": json.dumps({k: dict(enumerate(v)) for k, v in COLUMNS.items()}),
    "json split": json.dumps({"columns": list(COLUMNS), "index": [0, 1], "data": ROWS}),
    "parquet": parquet(COLUMNS | {"ids": [[1], [2, 3]]}),
    "parquet in groups": parquet(COLUMNS, row_group_size=1, compression="zstd"),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"a/": b"", "a/t.csv": CSV, "__MACOSX/a/._t.csv": b"x", "README": b"x"}),
    "tar": tarred({"./t.csv": CSV, "LICENSE": b"x"}),
    "tar.gz of gzip": gzip.compress(tarred({"t.csv.gz": gzip.compress(CSV, mtime=0)}), mtime=0),
    "zip of parquet": zipped({"t.parquet": parquet(COLUMNS)}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_format_gives_the_same_tasks(tasks_in, form):
    assert tasks_in(FORMS[form]) == TASKS
    assert tasks_in(FORMS[form], decimal="comma") == TASKS


@pytest.mark.parametrize("write", [lines, lambda rows: parquet(pa.Table.from_pylist(rows))])
def test_inner_objects_become_columns(tasks_in, write):
    records = [{"arrival": 0, "job": {"size": {"bits": 4}}}]
    assert tasks_in(write(records), duration=3, map="subtasks=job.size.bits") == TASKS[:1]


@pytest.mark.parametrize("form", ["spaces", "json lines", "parquet"])
def test_one_column_may_serve_twice(tasks_in, form):
    assert tasks_in(FORMS[form], map="duration=duration,subtasks=duration") == [
        (0, 2, 3),
        (2, 2, 1),
    ]


def test_parquet_keeps_its_times(tasks_in):
    start = datetime.datetime(2024, 3, 31, 0, 59, 59, tzinfo=datetime.UTC)
    times = [start, start + datetime.timedelta(seconds=2.5)]
    columns = {
        "arrival": pa.array(times, pa.timestamp("ns", "Europe/Berlin")),
        "duration": [datetime.timedelta(seconds=1.5)] * 2,
        "subtasks": pa.array([0.1, 0.3], pa.float32()),
    }
    assert tasks_in(parquet(columns), slot_seconds=0.5, subtask_size=0.1) == [(0, 2, 1), (5, 7, 3)]


def test_parquet_says_what_it_needs(tasks_in, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="is Parquet, which needs PyArrow"):
        tasks_in(FORMS["parquet"])


def job(submit, run, processors, requested=-1, status=1, user=1):
    cells = [1, submit, -1, run, processors, -1, -1, requested, -1, -1, status, user, *[-1] * 6]
    return "".join(f"{cell:>5}" for cell in cells) + "\n"


def test_the_standard_workload_format_needs_no_map(tasks_in):
    text = "; Version: 2.2\n; Computer: Example\n" + job(0, 40, 4) + job(15, 25, 8)
    assert tasks_in(text, slot_seconds=5) == [(0, 7, 4), (3, 7, 8)]
    assert tasks_in(text, slot_seconds=5, map="subtasks=4", duration=5) == [(0, 0, 40), (3, 3, 25)]


def test_the_standard_workload_format_has_marks_of_its_own(tasks_in, caplog):
    parts = job(3, 2, 1, status=2) + job(3, 2, 1, status=3)
    text = (
        ";\n" * 150 + job(0, 0, 2) + job(1, 2, -1, requested=6) + job(3, 4, 1) + parts + "; end\n"
    )
    assert tasks_in(text, slot_seconds=1) == [(0, 0, 2), (1, 2, 6), (3, 6, 1)]
    assert "2 line(s) on parts of jobs" in caplog.text
    with pytest.raises(InputError, match=r"row 157, column run_time_s: .*--skip-bad-rows"):
        tasks_in(text + job(9, -1, 1, status=5), slot_seconds=1)


@pytest.mark.parametrize("mark", ["\t", " ", ","])
def test_two_bare_columns_are_seconds_and_megabits(link_in, caplog, mark):
    text = "0.0 2.5\n0.6 3.1\n1.4 1.8\n".replace(" ", mark)
    slots = [0.6 * 2.5e6 + 0.4 * 3.1e6, 0.4 * 3.1e6 + 0.6 * 1.8e6, 1.8e6]
    assert link_in(text) == ("rate_bps", slots)
    assert link_in(text.replace("\n", mark + "\n")) == ("rate_bps", slots)
    assert "Mbit/s" in caplog.text
    assert link_in("0 2\n1 4", unit="rate_bps=kbit/s") == ("rate_bps", [2000, 4000])
    assert link_in("0 2\n1 4", no_header=True, map="time=1,snr_db=2") == ("snr_db", [2, 4])


def test_a_phones_log_is_read_as_its_app_writes_it(link_in):
    header = "Timestamp\tLongitude\tLatitude\tOperatorname\tNetworkTech\tLevel\tQual\tSNR\n"
    rows = [(0, "4G", -90, 4.0), (1, "4G", -97, 1.0), (3, "3G", -85, "-")]
    text = "".join(
        f"2024.03.05_09.00.0{s}\t11.5\t48.1\tX\t{t}\t{v}\t-9\t{n}\t\n" for s, t, v, n in rows
    )
    assert link_in(header + text) == ("gain_db", [-105.2, -112.2, -112.2, -118, -118])


REFUSED = {
    "is a zstd file": b"\x28\xb5\x2f\xfd\x00",
    "is a 7-Zip archive": b"7z\xbc\xaf\x27\x1c",
    "is an HDF5 file": b"\x89HDF\r\n\x1a\n",
    "is an SQLite database": b"SQLite format 3\0",
    "is a Python pickle": b"\x80\x04\x95\x00",
    "is an .xls workbook": b"\xd0\xcf\x11\xe0\xa1",
    "is an OpenDocument file": zipped({"mimetype": b"", "content.xml": b""}),
    "is XML": '<?xml version="1.0"?>\n<tasks/>',
    "is an HTML page": "<!DOCTYPE html>\n<html>",
    "is a Git LFS pointer": "version https://git-lfs.github.com/spec/v1\nsize 9",
    r"holds 2 files \('a.csv', 'b.csv'\)": zipped({"a.csv": CSV, "b.csv": CSV}),
    "is an archive without a table": tarred({"README": b""}),
    "does not use deflate": zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2),
    "incomplete zip": FORMS["zip"][:-30],
    "incomplete xz": FORMS["xz"][:-30],
    "incomplete Parquet": FORMS["parquet"][:-30],
    "limit of 3 layers": gzip.compress(FORMS["tar.gz of gzip"]),
    "limit of 32 levels": '{"a":' * 40 + "1" + "}" * 40,
    "32 levels deep": "[" * 100_000 + "1",
    "line 2: this is not valid JSON": '[{"arrival": 1},\n{"arrival" 2}]',
    "line 3: '{\"arriv' is not a JSON object": FORMS["json lines"] + '{"arriv',
    "row 2, column subtasks: an empty cell": lines(
        [RECORDS[0], {"arrival": 1, "duration": 1, "user": "a"}]
    ),
    "several tables": json.dumps({"a": RECORDS, "b": RECORDS}),
    "row 3: 2 cell.* spaces hide which": "arrival duration subtasks\n0 3 4\n2 6\n1 1 1\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_read_is_named(tasks_in, message):
    with pytest.raises(InputError, match=message):
        tasks_in(REFUSED[message])


LARGE = CSV + b"0,1,1\n" * 20_000
REPEATED = {"arrival": [0] * 900, "duration": [1] * 900, "subtasks": [1] * 900}


@pytest.mark.parametrize(
    "packed",
    [
        bz2.compress(LARGE),
        lzma.compress(LARGE),
        zipped({"a": LARGE}),
        gzip.compress(tarred({"a": LARGE})),
        zipped({"a": gzip.compress(LARGE)}),
        parquet({"user": ["u" * 200_000]}, compression="zstd"),
        parquet(REPEATED | {"user": ["u" * 120] * 900}),
    ],
    ids=range(7),
)
def test_the_limit_on_size_counts_what_is_unpacked(tasks_in, monkeypatch, packed):
    monkeypatch.setattr(packing, "UNPACKED_BYTES", 100_000)
    assert len(packed) < 10_000
    with pytest.raises(InputError, match="MiB unpacked"):
        tasks_in(packed)


@pytest.mark.parametrize("form", ["json array", "json rows", "parquet"])
def test_the_limit_on_rows_holds_without_lines(tasks_in, monkeypatch, form):
    monkeypatch.setattr(source, "ROWS", 1)
    with pytest.raises(InputError, match="limit of 1 rows"):
        tasks_in(FORMS[form])


@settings(max_examples=300)
@given(st.sampled_from(sorted(FORMS)), st.integers(0, 10_000), st.binary(max_size=3), st.booleans())
def test_a_damaged_file_is_read_or_refused_in_one_line(tasks_in, form, position, damage, skipping):
    data = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    position %= len(data)
    try:
        rows = tasks_in(data[:position] + damage + data[position + 1 :], skip_bad_rows=skipping)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert all(0 <= arrival <= deadline for arrival, deadline, _ in rows)


CELL = st.sampled_from(["1", "é", "", " a", "\xa0", '"a,b"', '""', '"a""b"', 'a"', '"\n"', ' "a"'])


@settings(max_examples=400)
@given(st.lists(st.lists(CELL, min_size=2, max_size=3), min_size=1, max_size=3))
def test_the_fast_splitter_agrees_with_the_csv_module_or_declines(rows):
    text = "".join(",".join(row) + "\n" for row in rows)
    columns = split_regular(text.encode(), ",", 2, [0, 1])
    if all(len(row) == 2 and set(row) <= {"1", "é", " a", '"a,b"'} for row in rows):
        assert columns is not None
    if columns is not None:
        expected = list(csv.reader(io.StringIO(text), skipinitialspace=True))
        assert list(map(list, zip(*(c.split("\r") for c in columns), strict=True))) == expected
        assert all("".join(row).strip() for row in expected)


def test_rows_keep_their_numbers_from_piece_to_piece(tasks_in, monkeypatch):
    monkeypatch.setattr(delimited, "_PIECE_BYTES", 20)
    rows = ["a,0,1,1"] * 9 + [""] + ["a,0,1,1"] * 9 + ['"a""b",0,1,1'] + ["a,0,1,1"] * 9
    text = "\n".join(["user,arrival,duration,subtasks", *rows])
    assert len(tasks_in(text)) == 28
    with pytest.raises(InputError, match="row 31, column arrival"):
        tasks_in(text + "\na,x,1,1")


KEY = st.sampled_from([0.0, 1.0, -3.0, 0.5, 2.0**30, 1e17, np.nan])


@given(st.lists(st.tuples(*[KEY] * 5), min_size=1, max_size=12))
def test_packed_keys_sort_as_lexsort_does(rows):
    keys = np.array(rows).T
    np.testing.assert_equal(keys[:, order_by(list(keys))], keys[:, np.lexsort(keys[::-1])])


@settings(max_examples=300)
@given(
    st.lists(
        st.from_regex(r"-{0,2}[0-9]{0,10}[.-]{0,2}[0-9]{0,9}", fullmatch=True),
        min_size=1,
        max_size=3,
    )
)
@pytest.mark.slow
def test_the_fast_decimals_are_exactly_pythons_or_declined(cells):
    values = plain_decimals("\r".join(cells), ".")
    if all(re.fullmatch(r"-?\d{1,7}\.?\d{0,7}", cell) for cell in cells):
        assert values is not None
    if values is not None:
        assert values.tolist() == [float(cell) for cell in cells]
