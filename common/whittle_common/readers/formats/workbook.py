"""Sheets from a spreadsheet workbook."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from whittle_common.base.errors import InputError
from whittle_common.readers.formats import header, packing
from whittle_common.readers.formats.columns import Wanted
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.sheet import EITHER_MARK, Sheet, clock_text, sheet_of_rows

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

CELLS = 30_000_000

_COLUMN = re.compile(rb"""\sr=["']([A-Z]+)\d""")
_ROW = re.compile(rb"""\sr=["'][A-Z]*(\d{1,12})["']""")
_ERROR_CELL = b' t="e"'
_UNCALCULATED = re.compile(rb'(<c r="\w+")(?: s="\d+")?><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')


def workbook_sheet(data: bytes, wanted: Wanted, decimal_mark: str, remarks: Remarks) -> Sheet:
    """The first visible sheet that names the most columns, its numbers written with the mark."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    path = remarks.path
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(_checked_archive(path, data)))
        sheets = [
            book.get_sheet_by_name(sheet.name)
            for sheet in book.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible
        ]
    except InputError:
        raise
    except (CalamineError, *packing.DAMAGED):
        raise InputError(
            f"{path} is not a readable .xlsx workbook; it may be damaged or locked by a password"
        ) from None
    sheets = [sheet for sheet in sheets if sheet.start is not None]
    if not sheets:
        raise InputError(f"{path} is empty")
    samples = (itertools.islice(_rows(sheet, decimal_mark), header.SEARCH_ROWS) for sheet in sheets)
    tops = [header.find_top(list(sample), wanted) for sample in samples]
    chosen = max(range(len(sheets)), key=lambda index: tops[index].score)
    if others := [repr(sheet.name) for index, sheet in enumerate(sheets) if index != chosen]:
        remarks.notes.append(f"read the sheet {sheets[chosen].name!r}, not {', '.join(others)}")
    rows = _rows(sheets[chosen], decimal_mark)
    return sheet_of_rows(".xlsx workbook", rows, tops[chosen], None, remarks)


def _checked_archive(path: str, data: bytes) -> bytes:
    """The archive, once it is known to fit in memory, with its error cells turned into text."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        packing.check_size(path, sum(member.file_size for member in archive.infolist()))
        members = {name: archive.read(name) for name in archive.namelist()}
    sheets = {name: xml for name, xml in members.items() if b"sheetData" in xml}
    # The parser allocates each sheet's whole rectangle, however few of its cells are filled.
    if sum(map(_rectangle_cells, sheets.values())) > CELLS:
        raise InputError(
            f"{path} spans more than the limit of {CELLS:,} cells; "
            "clear any cell far from the table, or save it as CSV"
        )
    mended = {name: _with_faults_as_text(xml) for name, xml in sheets.items()}
    if mended == sheets:
        return data
    rewritten = io.BytesIO()
    with zipfile.ZipFile(rewritten, "w") as archive:
        for name, xml in (members | mended).items():
            archive.writestr(name, xml)
    return rewritten.getvalue()


def _with_faults_as_text(xml: bytes) -> bytes:
    """The parser reads #N/A and a formula never calculated as blank, like a value left out."""
    if b"<f>" in xml:
        xml = _UNCALCULATED.sub(rb'\1 t="str"><v>=\2</v></c>', xml)
    return xml.replace(_ERROR_CELL, b' t="str"')


def _rectangle_cells(xml: bytes) -> int:
    last_column = max(set(_COLUMN.findall(xml)), key=lambda name: (len(name), name), default=b"")
    width = 0
    for letter in last_column[:8]:
        width = 26 * width + letter - ord("A") + 1
    return width * max(map(int, set(_ROW.findall(xml))), default=0)


def _rows(sheet: "CalamineSheet", decimal_mark: str) -> Iterator[list[str]]:
    for row in sheet.iter_rows():
        yield [_text(cell, decimal_mark) for cell in row]


def _text(cell: object, decimal_mark: str) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0").replace(".", decimal_mark)
        # A true number must not look as doubtful as 1.234 typed as text.
        return f"{text}0" if EITHER_MARK.fullmatch(text) else text
    if isinstance(cell, datetime.timedelta):
        return clock_text(cell.total_seconds())
    return str(cell).replace("\r", "\n")
