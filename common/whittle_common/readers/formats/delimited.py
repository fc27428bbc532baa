"""Sheets of text whose columns are parted by a mark, or by spaces."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.readers.formats import header
from whittle_common.readers.formats.columns import Wanted
from whittle_common.readers.formats.header import Rows, Top, is_value
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.sheet import Block, Sheet, blocks_of_rows, numbered
from whittle_common.readers.formats.splitting import split_regular, with_single_spaces

TOP_CHARACTERS = 2**18
_PIECE_BYTES = 2**18

# The tab leads so that it wins in a file of one column, whose commas are then decimal marks.
_MARKS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars"}
_COMMENT = re.compile(rb"^[#;%].*", re.MULTILINE)
_BARE_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)?")


def delimited_sheet(text: str, wanted: Wanted, remarks: Remarks) -> Sheet:
    """Split text at the delimiter under which a header appears, or else the rows are alike."""
    samples = {mark: top_rows(text, mark) for mark in (*_MARKS, " ")}
    tops = {mark: top for mark in samples if (top := header.named_top(samples[mark], wanted))}
    if " " in tops and not _heads_spaced_rows(samples[" "], tops[" "]):
        del tops[" "]
    tops = tops or {mark: top for mark in samples if (top := header.layout_top(samples[mark]))}
    if tops:
        delimiter = max(tops, key=lambda mark: (tops[mark].score, mark != " ", tops[mark].width))
        top = tops[delimiter]
    else:
        delimiter = _likeliest_delimiter(samples)
        top = header.unnamed_top(samples[delimiter], wanted.no_header)
    return sheet_below(text, delimiter, top, remarks)


def sheet_below(text: str, delimiter: str, top: Top, remarks: Remarks) -> Sheet:
    """The sheet that starts at this row of the text."""
    data = text.encode(errors="replace") + b"\n" * (not text.endswith("\n"))
    if delimiter == " ":
        data = with_single_spaces(data)
    stream = io.BytesIO(data)
    reader = _reader(map(bytes.decode, stream), delimiter)
    try:
        titles = list(itertools.islice(reader, top.index_))
        start = stream.tell()
        row = _unmarked(next(reader), delimiter)
    except (csv.Error, StopIteration):
        raise _misquoted(remarks.path, reader.line_num) from None
    body = data[stream.tell() if top.is_header else start :]
    if delimiter == " " and any(mark in body for mark in b"#;%"):
        body, comments = _COMMENT.subn(b"", body)
        remarks.notes += [f"skipped {comments:,} line(s) of comment"] * (comments > 0)
    first = top.index_ + 1 + top.is_header
    names = row if top.is_header else numbered(top.width)
    return Sheet(
        format=f"text parted by {_MARKS.get(delimiter, 'spaces')}",
        header=names,
        blocks=functools.partial(_blocks, body, delimiter, first, len(names), remarks),
        delimiter=delimiter,
        first_rows=top.first_rows,
        titles=titles,
    )


def top_rows(text: str, delimiter: str) -> Rows:
    top = text[:TOP_CHARACTERS]
    if delimiter == " ":
        top = with_single_spaces(top.encode(errors="replace") + b"\n").decode()
    rows = []
    try:
        for row in itertools.islice(_reader(io.StringIO(top), delimiter), header.SEARCH_ROWS):
            rows.append(_unmarked(row, delimiter))
    except csv.Error:
        pass
    return rows or [[]]


def _reader(lines: Iterator[str], delimiter: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _unmarked(row: list[str], delimiter: str) -> list[str]:
    """In `# time rate`, the mark of a comment is no column."""
    if delimiter == " " and len(row) > 1 and row[0] in ("#", ";", "%"):
        return [f"#{row[1]}" if is_value(row[1]) else row[1], *row[2:]]
    return row


def _heads_spaced_rows(rows: Rows, top: Top) -> bool:
    """Whether the words of a row are the headings of the rows below, and no title."""
    below = rows[top.index_ + 1 :]
    marked = any(mark in cell for cell in rows[top.index_] for mark in ",;|")
    valued = any(is_value(cell) for row in below for cell in row)
    return not marked and valued and header.usual_width(below) == top.width


def _likeliest_delimiter(samples: dict[str, Rows]) -> str:
    """The first under which most rows with values are equally wide."""
    spaced = [row for row in samples[" "] if row][-5:]
    if header.usual_width(samples["\t"]) == 1 and all(
        len(row) > 1 and all(map(_BARE_NUMBER.fullmatch, row)) for row in spaced
    ):
        return " "

    def alike(mark: str) -> int:
        width = header.usual_width(samples[mark])
        return (width > 1) * sum(len(row) == width for row in samples[mark])

    counts = {mark: alike(mark) for mark in "\t;|, "}
    return next(mark for mark, count in counts.items() if 2 * count >= max(counts.values()))


def _blocks(
    body: bytes, delimiter: str, first: int, width: int, remarks: Remarks, positions: Sequence[int]
) -> Iterator[Block]:
    start = 0
    while start < len(body):
        piece = body[start : body.find(b"\n", start + _PIECE_BYTES * (1 + width // 64)) + 1 or None]
        columns = split_regular(piece, delimiter, width, positions)
        if columns is None and b'"' in piece:
            # A quoted cell may run on past the piece's end.
            piece = body[start:]
        count = int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("\n")))
        if columns is None:
            rows = _rows(piece, delimiter, first, remarks)
            yield from blocks_of_rows(rows, first, width, positions, delimiter, remarks)
        else:
            yield Block(columns, np.arange(first, first + count, dtype=np.int64))
        start, first = start + len(piece), first + count


def _rows(piece: bytes, delimiter: str, first: int, remarks: Remarks) -> Iterator[list[str]]:
    # StringIO would hold four bytes a character.
    reader = _reader(io.TextIOWrapper(io.BytesIO(piece), encoding="utf-8"), delimiter, strict=True)
    count = 0
    try:
        for count, row in enumerate(reader, 1):  # noqa: B007
            yield row
    except csv.Error:
        raise _misquoted(remarks.path, first + count) from None
    if (joined := reader.line_num - count) > 0:
        remarks.notes.append(f"took {joined:,} line(s) for parts of quoted cells, not rows")


def _misquoted(path: str, row: int) -> InputError:
    return InputError(
        f"{path}, row {row}: a quotation mark is misplaced or never "
        f"closed, or a cell is longer than {csv.field_size_limit():,} characters"
    )
