"""Recognises a table's format by its content."""

import dataclasses
import re

from whittle_common.base.errors import InputError
from whittle_common.readers.formats.columns import Wanted
from whittle_common.readers.formats.delimited import delimited_sheet
from whittle_common.readers.formats.header import is_value
from whittle_common.readers.formats.json_tables import is_json, json_sheet
from whittle_common.readers.formats.parquet import parquet_sheet
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.sheet import Sheet
from whittle_common.readers.formats.source import PARQUET_MARK, Source, not_read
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
_THROUGHPUT = {"time": "seconds", "rate_bps": "Mbit/s"}


def open_sheet(source: Source, wanted: Wanted, decimal: str | None, remarks: Remarks) -> Sheet:
    content, mark = source.content, "," if decimal == "comma" else "."
    if isinstance(content, bytes):
        if content.startswith(PARQUET_MARK):
            return parquet_sheet(content, mark, remarks)
        sheet = workbook_sheet(content, wanted, mark, remarks)
    elif not content or content.isspace():
        raise InputError(f"{source.path} is empty")
    elif is_json(content):
        sheet = json_sheet(content, wanted, mark, remarks)
    elif "arrival" in wanted.names and (jobs := swf_sheet(content, remarks)):
        return jobs
    else:
        for pattern, what in _OTHER_TEXT.items():
            if re.match(pattern, content[:1000], re.IGNORECASE):
                raise not_read(source.path, what)
        sheet = delimited_sheet(content, wanted, remarks)
    if _is_throughput_log(sheet, wanted):
        remarks.notes += ["took its two columns for seconds and Mbit/s"] * (not wanted.units)
        names = [*_THROUGHPUT.values(), *sheet.header[2:]]
        return dataclasses.replace(
            sheet, format="throughput log", header=names, first_row=None, meanings=_THROUGHPUT
        )
    return sheet


def _is_throughput_log(sheet: Sheet, wanted: Wanted) -> bool:
    """Two columns of numbers without a header, as studies of video streaming publish them."""
    row = sheet.first_row
    if row is None or "rate_bps" not in wanted.names or wanted.mapped.keys() - {"user"}:
        return False
    return len(row) > 1 and all(map(is_value, row[:2])) and not "".join(row[2:]).strip()
