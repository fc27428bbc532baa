"""Recognises a table's format and layout by its content."""

import dataclasses
import re

from whittle_common.readers.formats.columns import Wanted, heading_key
from whittle_common.readers.formats.delimited import delimited_sheet
from whittle_common.readers.formats.header import callers, minute_columns
from whittle_common.readers.formats.json_tables import is_json, json_sheet
from whittle_common.readers.formats.layouts import (
    CALL_COUNTS,
    LAYOUTS,
    SUMO,
    SWF,
    THROUGHPUT,
    Layout,
)
from whittle_common.readers.formats.parquet import parquet_sheet
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.reshaping import a_row_per_vehicle, without_rows
from whittle_common.readers.formats.sheet import Sheet
from whittle_common.readers.formats.source import PARQUET_MARK, NoRows, Source, not_read
from whittle_common.readers.formats.swf import swf_sheet
from whittle_common.readers.formats.workbook import workbook_sheet

_OTHER_TEXT = {
    r"\s*<(?:!doctype html|html|table)": "an HTML page, such as a download that went wrong",
    r"(?s).{0,300}<gpx\b": "a GPX track",
    r"\s*<(?:\?xml|!--|\w+[^<>\n]*>\s*<)": "XML",
    r"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
    r"\s*\$n(?:ode|s)_": "an ns-2 script",
    r"\s*@relation": "an ARFF file",
    r"(?:---|%YAML.*)\n\s*(?:- )?\w+:": "YAML",
    r"\{\\rtf": "an RTF document",
}
_CAUTIONS_WITHIN = 50_000


def open_sheet(source: Source, wanted: Wanted, decimal: str | None, remarks: Remarks) -> Sheet:
    """In its layout, if that is a known one."""
    sheet = _plain_sheet(source, wanted, "," if decimal == "comma" else ".", remarks)
    layouts = (layout for layout in LAYOUTS if _fits(layout, sheet, wanted))
    if (layout := sheet.layout or next(layouts, None)) is None:
        return sheet
    if layout.skip:
        sheet = without_rows(sheet, *layout.skip, remarks)
    top = source.content[:_CAUTIONS_WITHIN]
    if isinstance(top, str):
        remarks.notes += [note for mark, note in layout.cautions.items() if re.search(mark, top)]
    if layout is not SWF and next(iter(layout.columns), "") in wanted.mapped:
        remarks.notes += ["--map reads only one of the vehicles in each row"] * (layout is SUMO)
        return sheet
    if layout.note and not (layout is THROUGHPUT and wanted.units):
        remarks.notes.append(layout.note)
    if layout.cells:
        header = [*layout.cells, *sheet.header[len(layout.cells) :]]
        sheet = dataclasses.replace(sheet, header=header, first_rows=())
    return dataclasses.replace(
        a_row_per_vehicle(sheet, source.path) if layout is SUMO else sheet, layout=layout
    )


def _plain_sheet(source: Source, wanted: Wanted, mark: str, remarks: Remarks) -> Sheet:
    content = source.content
    if isinstance(content, bytes):
        if content.startswith(PARQUET_MARK):
            return parquet_sheet(content, mark, remarks)
        return workbook_sheet(content, wanted, mark, remarks)
    if not content or content.isspace():
        raise NoRows(f"{source.path} is empty")
    if is_json(content):
        return json_sheet(content, wanted, mark, remarks)
    if "arrival" in wanted.names and (jobs := swf_sheet(content, remarks)):
        return jobs
    for pattern, what in _OTHER_TEXT.items():
        if re.match(pattern, content[:1000], re.IGNORECASE):
            raise not_read(source.path, what)
    return delimited_sheet(content, wanted, remarks)


def _fits(layout: Layout, sheet: Sheet, wanted: Wanted) -> bool:
    if wanted.kind not in (None, layout.kind):
        return False
    if sheet.first_rows:
        return not wanted.mapped.keys() - {"user"} and layout.fits_rows(sheet.first_rows)
    keys = list(map(heading_key, sheet.header))
    if layout.kind == "tasks" and not layout.ours and "arrival" in (*keys, *wanted.mapped):
        return False
    if layout is CALL_COUNTS:
        return bool(minute_columns(sheet.header) and (wanted.kind or callers(sheet.header)))
    return layout.fits_header(keys)
