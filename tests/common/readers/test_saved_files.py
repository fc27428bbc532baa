"""A table gives the same result however it was saved, or a message that names the cause."""

import codecs
import datetime
import gzip
import io
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.formats import packing, source
from whittle_common.readers.tasks import read_tasks

CLEAN = "user,arrival,duration,subtasks,saving_mj\nZoë,0,2,3,1.5\nNA,1,1,1200,-0.25\n007,2,4,5,2\n"
ROWS = [("Zoë", 0, 1, 3, 1.5), ("NA", 1, 1, 1200, -0.25), ("007", 2, 5, 5, 2.0)]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
COLUMNS = ["user", "arrival", "duration", "subtasks", "saving_mj"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "tasks.dat"

    def read(content, **flags):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        tasks = read_tasks(Scenario(tasks=str(path), **flags))
        users = (
            [tasks.names[user] for user in tasks.user]
            if tasks.names
            else [None] * len(tasks.arrival)
        )
        numbers = (tasks.arrival, tasks.deadline, tasks.subtasks, tasks.saving_mj)
        return list(zip(users, *numbers, strict=True))

    return read


def workbook(rows, corner=(1, 1)):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the trace"])
    sheet = book.create_sheet("trace")
    for row, cells in enumerate(rows, corner[0]):
        for column, cell in enumerate(cells, corner[1]):
            sheet.cell(row, column, cell)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


SAVED = {
    "clean": CLEAN,
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("ë", "e\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "separator line": "sep=;\n" + GERMAN,
    "title": 'Tasks; the "May" export, by user\nuser: admin\n\n' + CLEAN,
    "header as words": CLEAN.replace("user", " USER ").replace("saving_mj", "Saving (mJ)"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "whole numbers with a point": CLEAN.replace(",0,2,3,", ",0.0,2.0,3.0,"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "workbook": workbook(
        [
            ["May"],
            [],
            COLUMNS,
            ["Zoë", 0, 2, 3, 1.5],
            [],
            ["NA", 1, 1, "1200", -0.25],
            ["007", 2, 4, 5, 2],
        ]
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_form_reads_like_the_clean_file(read, form):
    assert read(SAVED[form]) == ROWS


@pytest.mark.parametrize(("name", "page"), [("Иван", "cp1251"), ("张伟", "gbk"), ("Łuk", "cp1250")])
def test_another_code_page_needs_its_flag(read, name, page):
    saved = CLEAN.replace("Zoë", name).encode(page)
    with pytest.raises(InputError, match=r"(row|line) 2.*--encoding"):
        read(saved)
    assert read(saved, encoding=page)[0][0] == name


def test_utf8_is_still_read_under_another_files_code_page(read):
    assert read(CLEAN, encoding="cp1251") == ROWS


@pytest.mark.parametrize(
    ("row", "point", "comma"),
    [('a,0,1,"1,234",0', 1234, 2), ("a;0;1;1,234;0", 1234, 2), ("a;0;1;1.234;0", 2, 1234)],
)
def test_a_mark_before_three_digits_needs_its_flag(read, row, point, comma):
    text = f"{row[1].join(COLUMNS)}\n{row}\n"
    with pytest.raises(InputError, match=r"row 2, column subtasks: .*--decimal"):
        read(text)
    assert read(text, decimal="point")[0][3] == point
    assert read(text, decimal="comma")[0][3] == comma


REFUSED = {
    "is empty": " \n",
    "has a header but no rows": ",".join(COLUMNS),
    "no column arrival; its columns are 'a', 'b'": "a,b\n1,2\n",
    "columns 2 and 6 are both named 'arrival'": CLEAN.replace("_mj", "_mj,arrival"),
    "row 2: 6 cells under a header of 5": CLEAN.replace("1.5", "1,5"),
    "row 3: a quotation mark": CLEAN.replace("NA", '"NA'),
    "row 1: this looks like data": "b,0,1,1,1\n" + CLEAN,
    "row 3, column saving_mj: '-0.25' does not use a decimal comma": GERMAN.replace("0,25", "0.25"),
    "'1_2' is not a number": CLEAN.replace("1200", "1_2"),
    "'10²' is not a number": CLEAN.replace("1200", "10²"),
    "'nan' is not a number": CLEAN.replace("1.5", "nan"),
    "'1e999' is too large": CLEAN.replace("1.5", "1e999"),
    "line 3: byte 0xeb": CLEAN.encode().replace(b"NA", b"N\xeb"),
    "incomplete gzip": gzip.compress(CLEAN.encode())[:-12],
    "not a readable .xlsx": SAVED["workbook"][:-100],
    "row 5, column saving_mj: '#N/A'": workbook([COLUMNS, ["a", 0, 1, 1, "#N/A"]], corner=(4, 3)),
    "row 2, column saving_mj: '=B2'": workbook([COLUMNS, ["a", 0, 1, 1, "=B2"]]),
    "'1.200' may have a decimal mark": workbook([COLUMNS, ["a", 0, 1, "1.200", 2]]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_broken_file_is_refused_with_its_cause(read, message):
    with pytest.raises(InputError, match=rf"tasks\.dat.*{message}"):
        read(REFUSED[message])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("May\n" + CLEAN, "skipped 1 line"),
        (CLEAN + "b,0,1,1\n", "1 short row"),
        (CLEAN.replace("_mj", "_j"), "ignored the column 'saving_j'"),
        ('user,arrival,duration,subtasks,note\na,0,1,1,"\nb,0,1,1,"\n', "parts of quoted cells"),
        (CLEAN.encode("cp1252"), "Windows-1252"),
    ],
)
def test_what_was_passed_over_is_reported(read, caplog, text, note):
    read(text)
    [record] = caplog.records
    assert note in record.getMessage()


def test_a_workbooks_numbers_and_dates_keep_their_values(read):
    midnight = datetime.datetime(2024, 2, 1)
    rows = [
        COLUMNS,
        [7, midnight, datetime.timedelta(hours=25), 1, 1.234],
        [7, midnight.replace(minute=1), datetime.time(0, 0, 30), 1, 2],
    ]
    expected = [("7", 0, 25 * 3600 - 1, 1, 1.234), ("7", 60, 89, 1, 2.0)]
    assert read(workbook(rows), slot_seconds=1) == expected
    assert read(workbook(rows), slot_seconds=1, decimal="comma") == expected


def test_a_workbook_with_one_far_cell_is_refused_before_it_fills_memory(read):
    original = zipfile.ZipFile(io.BytesIO(workbook([COLUMNS, ["a", 0, 1, 1, 1]])))
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        for name in original.namelist():
            archive.writestr(name, original.read(name).replace(b'r="E2"', b'r="XFD1048576"'))
    with pytest.raises(InputError, match="limit of 30,000,000 cells"):
        read(saved.getvalue())


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda _: SAVED["workbook"]])
def test_the_limit_on_bytes_counts_them_unpacked(read, monkeypatch, pack):
    monkeypatch.setattr(packing, "UNPACKED_BYTES", 10_000)
    with pytest.raises(InputError, match="MiB unpacked"):
        read(pack(CLEAN.encode() + b"a,0,1,1,1\n" * 1000))


def test_too_many_rows_are_refused(read, monkeypatch):
    monkeypatch.setattr(source, "ROWS", 3)
    assert read(CLEAN) == ROWS
    with pytest.raises(InputError, match="limit of 3 rows"):
        read(CLEAN + "a,0,1,1,1\n")


def test_a_missing_file_and_an_unknown_encoding_are_input_errors(read, tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent\.csv: No such file"):
        read_tasks(Scenario(tasks=str(tmp_path / "absent.csv")))
    with pytest.raises(InputError, match="unknown --encoding 'hex'"):
        read(CLEAN, encoding="hex")


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.sampled_from(sorted(SAVED)), st.integers(0, 10_000), st.binary(max_size=3))
def test_a_damaged_file_is_read_or_refused_in_one_line(read, form, position, damage):
    saved = SAVED[form].encode() if isinstance(SAVED[form], str) else SAVED[form]
    position %= len(saved)
    try:
        rows = read(saved[:position] + damage + saved[position + 1 :])
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert all(0 <= arrival <= deadline for _, arrival, deadline, *_ in rows)
