"""Sheets from JSON: a record a line, an array of records or of rows, or an object of columns."""

import itertools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.readers.formats import header, source
from whittle_common.readers.formats.columns import Wanted
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.sheet import (
    BETWEEN_CELLS,
    BLOCK_ROWS,
    Block,
    Sheet,
    sheet_of_rows,
)

DEPTH = 32
KEYS = 10_000

_START = re.compile(r'\s*(?:\[\s*)?(?:\{\s*(?:"(?:[^"\\\n]|\\.)*"\s*:|\})|\[\s*[-\d"n\[\]])')
_OPENING = re.compile(r"^[ \t]*[\[\]{}]", re.MULTILINE)
_COMMENTS = re.compile(r"(?:\s*+(?://|#).*\n)++")
_SECOND_LINE = re.compile(r"\s*[\[{].*[\]}][ \t]*(\n\s*[\[{]|\n\s*[^\s,\]}])")

Record = dict[str, Any]
Records = Callable[[], Iterator[tuple[list[Record], Sequence[int]]]]
"""Blocks of flat records with their numbers, as often as they are asked for."""


def is_json(text: str) -> bool:
    """And no other table, under a title that looks like JSON."""
    top = _uncommented(text[:100_000]).strip()
    first, _, rest = top.partition("\n")
    whole_line = first.count("[") + first.count("{") == first.count("]") + first.count("}")
    return bool(_START.match(top)) and (not rest or not whole_line or bool(_OPENING.search(rest)))


def _uncommented(text: str) -> str:
    """The text with its opening comments left blank, so that lines keep their numbers."""
    comments = _COMMENTS.match(text)
    return "\n" * comments[0].count("\n") + text[comments.end() :] if comments else text


def json_sheet(text: str, wanted: Wanted, mark: str, remarks: Remarks) -> Sheet:
    """Its numbers are written with the decimal mark `mark`."""
    if _SECOND_LINE.match(text := _uncommented(text)):
        form, items = "JSON Lines", text.split("\n")
        if text.lstrip().startswith("["):
            rows = [_decoded(remarks.path, line, number) for number, line in enumerate(items, 1)]
            return _sheet_of_arrays(form, rows, wanted, mark, remarks)
        return _sheet_of_records(form, lambda: _lines(items, remarks), mark, remarks)
    found = _table_in(remarks, _decoded(remarks.path, text, 1))
    source.check_rows(remarks.path, len(found))
    if found and isinstance(found[0], list):
        return _sheet_of_arrays("JSON", found, wanted, mark, remarks)
    return _sheet_of_records("JSON", lambda: _items(found, remarks), mark, remarks)


def _decoded(path: str, text: str, first_line: int) -> Any:
    try:
        try:
            return msgspec.json.decode(text) if text.strip() else []
        except ValueError:
            # Python itself writes NaN, which is not JSON, and its errors name the line.
            return json.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        problem = getattr(error, "msg", "a number is too long")
        raise InputError(f"{path}, line {line}: this is not valid JSON ({problem})") from None


def _table_in(remarks: Remarks, value: Any) -> list[Any]:
    """The records or rows of a document."""
    if not isinstance(value, dict):
        return list(value)
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        return [value["columns"], *value["data"]]
    arrays = {key: inner for key, inner in value.items() if isinstance(inner, list) and inner}
    if tables := [key for key, inner in arrays.items() if isinstance(inner[0], dict | list)]:
        if len(tables) > 1:
            raise InputError(
                f"{remarks.path} is JSON with several tables ({', '.join(map(repr, tables[:5]))}); "
                "save the one to read by itself"
            )
        return arrays[tables[0]]
    if arrays and len(arrays) == len(value):
        if len(set(map(len, arrays.values()))) > 1:
            raise InputError(f"{remarks.path} is JSON whose columns differ in length")
        return [dict(zip(arrays, row, strict=True)) for row in zip(*arrays.values(), strict=True)]
    if value and all(isinstance(inner, dict) for inner in value.values()):
        # What pandas writes unless told otherwise: each column, by the rows' numbers.
        labels = dict.fromkeys(itertools.chain.from_iterable(value.values()))
        if all(map(str.isdecimal, labels)) and len(value) <= KEYS:
            return [{key: inner.get(label) for key, inner in value.items()} for label in labels]
        if all(map(str.isdecimal, value)):
            return list(value.values())
    return [value]


def _lines(lines: list[str], remarks: Remarks) -> Iterator[tuple[list[Record], Sequence[int]]]:
    decode = msgspec.json.Decoder(dict).decode
    for start in range(0, len(lines), BLOCK_ROWS):
        block = lines[start : start + BLOCK_ROWS]
        numbers: Sequence[int] = range(start + 1, start + 1 + len(block))
        try:
            records = list(map(decode, block))
        except (ValueError, RecursionError):
            lined = zip(numbers, block, strict=True)
            found = {n: _record(line, n, remarks) for n, line in lined if line.strip()}
            numbers = [number for number, record in found.items() if record is not None]
            records = [record for record in found.values() if record is not None]
        nested = "".join(block).count("{") > len(records)
        yield _flat(remarks.path, records) if nested else records, numbers


def _record(line: str, number: int, remarks: Remarks) -> Record | None:
    try:
        if isinstance(record := json.loads(line), dict):
            return record
    except RecursionError:
        raise _too_deep(remarks.path) from None
    except ValueError:
        pass
    remarks.bad_row(number, "not a JSON object", f"{line[:40]!r} is not a JSON object", "line")
    return None


def _items(items: list[Any], remarks: Remarks) -> Iterator[tuple[list[Record], Sequence[int]]]:
    for start in range(0, len(items), BLOCK_ROWS):
        found = dict(enumerate(items[start : start + BLOCK_ROWS], start + 1))
        for number in [number for number, item in found.items() if type(item) is not dict]:
            remarks.bad_row(number, "not a JSON object", "this is not a JSON object", "item")
            del found[number]
        yield _flat(remarks.path, list(found.values())), list(found)


def _flat(path: str, records: list[Record]) -> list[Record]:
    """The members of inner objects become columns, named as `outer.inner`."""

    def members(record: Record, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
        if depth > DEPTH:
            raise _too_deep(path)
        for key, value in record.items():
            if type(value) is dict:
                yield from members(value, f"{prefix}{key}.", depth + 1)
            else:
                yield prefix + key, value

    if dict not in set(map(type, itertools.chain.from_iterable(map(dict.values, records)))):
        return records
    return [dict(members(record, "", 1)) for record in records]


def _sheet_of_records(form: str, records: Records, mark: str, remarks: Remarks) -> Sheet:
    keys: dict[str, None] = {}
    for block, _ in records():
        if not keys.keys() >= set().union(*block):
            keys |= dict.fromkeys(itertools.chain.from_iterable(block))
        if len(keys) > KEYS:
            raise InputError(f"{remarks.path} is JSON with more than the limit of {KEYS:,} keys")
    if not keys:
        raise InputError(f"{remarks.path} is JSON without a record")
    names = list(keys)

    def blocks(positions: Sequence[int]) -> Iterator[Block]:
        # The search for the keys has counted the same bad lines.
        remarks.skipped.clear()
        for block, numbers in records():
            if block:
                values = ([record.get(names[at]) for record in block] for at in positions)
                yield Block([_column(each, mark) for each in values], np.array(numbers, np.int64))

    return Sheet(form, names, blocks)


def _sheet_of_arrays(
    form: str, items: list[Any], wanted: Wanted, mark: str, remarks: Remarks
) -> Sheet:
    def rows() -> Iterator[list[str]]:
        for item in items:
            yield [_cell(value, mark) for value in (item if type(item) is list else [item])]

    sample = list(itertools.islice(rows(), header.SEARCH_ROWS))
    return sheet_of_rows(form, rows(), header.find_top(sample, wanted), ",", remarks)


def _column(values: list[Any], mark: str) -> str:
    kinds = set(map(type, values))
    if kinds <= {int, float}:
        text = msgspec.json.encode(values).decode()[1:-1].replace("null", "")
        return text.replace(",", BETWEEN_CELLS).replace(".", mark)
    if kinds == {str} and (text := BETWEEN_CELLS.join(values)).count(BETWEEN_CELLS) < len(values):
        return text
    return BETWEEN_CELLS.join(_cell(value, mark) for value in values)


def _cell(value: Any, mark: str) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, str):
        return value.replace(BETWEEN_CELLS, "\n")
    if isinstance(value, list | dict):
        return "[...]"
    return str(value).replace(".", mark)


def _too_deep(path: str) -> InputError:
    return InputError(f"{path} is nested more than the limit of {DEPTH} levels deep")
