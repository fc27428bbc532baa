"""From a setting's file, folder or data frame to a table of the wanted columns."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.model.held_table import HeldTable
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.derived import with_derived_columns
from whittle_common.readers.cells.table import Table
from whittle_common.readers.formats.columns import Wanted, heading_key, listing
from whittle_common.readers.formats.folders import data_files, partitions
from whittle_common.readers.formats.header import callers, is_value, minute_columns
from whittle_common.readers.formats.layouts import CALL_COUNTS, SWF
from whittle_common.readers.formats.recognition import open_sheet
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.reshaping import with_constants
from whittle_common.readers.formats.sheet import BETWEEN_CELLS, Sheet
from whittle_common.readers.formats.source import NoRows, Source, check_rows, load

MOST_COLUMNS = 200


def open_table(scenario: Scenario, setting: str, may_lack: Collection[str] = ()) -> Table:
    """The table in the file that a setting names, read as the scenario says."""
    if (path := getattr(scenario, setting)) is None:
        raise InputError(f"no --{setting} file was given")
    return read_table(open_source(path, scenario), Wanted.of(scenario, setting, may_lack), scenario)


def open_source(path: str, scenario: Scenario) -> Source:
    """The content of a file, or of the table that stands in its place."""
    if isinstance(path, HeldTable):
        from whittle_common.readers.formats.in_memory import held_text

        return Source(path, held_text(path, scenario.decimal))
    if (files := data_files(path, "table", Counter())) != [path]:
        return Source(path, b"", parts=files)
    return load(path, scenario.encoding)


def read_table(
    source: Source, wanted: Wanted, scenario: Scenario, one_of_many: bool = False
) -> Table:
    """Find the header, and collect the wanted columns below it."""
    table = _table(source, wanted, scenario, every_column=False)
    return table.attempt(lambda rows: with_derived_columns(rows, scenario, one_of_many))[1]


def read_every_column(source: Source, wanted: Wanted, scenario: Scenario) -> Table:
    """Each under its position, to see what they hold. Rows that cannot be split are left out."""
    wanted = dataclasses.replace(wanted, skip_bad_rows=True)
    return _table(source, wanted, scenario, every_column=True)


def _table(source: Source, wanted: Wanted, scenario: Scenario, every_column: bool) -> Table:
    if not source.parts:
        return _file_table(source, wanted, scenario, every_column, {})
    remarks, tables, numbers = Remarks(source.path, wanted.skip_bad_rows), [], []
    for path in source.parts:
        constants = partitions(source.path, path)
        try:
            table = _file_table(
                load(path, scenario.encoding), wanted, scenario, every_column, constants
            )
        except NoRows:
            continue
        tables.append(table)
        first = tables[0]
        if list(map(heading_key, table.header)) != list(map(heading_key, first.header)):
            raise InputError(
                f"{path} is no part of the same table as {first.path}: {listing(table.header)}; "
                "name one file"
            )
        name = str(Path(path).relative_to(Path(source.path).expanduser()))
        numbers.append(table.row_numbers + remarks.add_part(name, table.remarks))
        check_rows(source.path, sum(map(len, numbers)))
    if not tables:
        raise NoRows(f"no file in {source.path} has a row")
    return dataclasses.replace(
        first,
        path=source.path,
        columns={
            name: BETWEEN_CELLS.join(t.columns[name] for t in tables) for name in first.columns
        },
        row_numbers=np.concatenate(numbers),
        guessed_encoding=any(table.guessed_encoding for table in tables),
        remarks=remarks,
    )


def _file_table(
    source: Source,
    wanted: Wanted,
    scenario: Scenario,
    every_column: bool,
    constants: dict[str, str],
) -> Table:
    path, remarks = source.path, Remarks(source.path, wanted.skip_bad_rows)
    sheet = open_sheet(source, wanted, scenario.decimal, remarks)
    sheet, decimal = with_constants(sheet, constants) if constants else sheet, scenario.decimal
    if sheet.layout and sheet.layout.ours:
        wanted, decimal = dataclasses.replace(wanted, mapped={}, units={}), None
    if every_column:
        positions = {str(at): at for at in range(min(len(sheet.header), MOST_COLUMNS))}
    else:
        positions = _positions(source, sheet, wanted)
        remarks.notes[:0] = _header_notes(path, sheet, positions, wanted)
    blocks = list(sheet.blocks(list(positions.values()))) if positions else []
    if positions and not blocks:
        if remarks.skipped:
            raise InputError(f"{path} has no usable row: {remarks.lines()[-1]}")
        raise NoRows(f"{path} has a header but no rows")
    return Table(
        path=path,
        format=sheet.format,
        layout=sheet.layout,
        headed=not sheet.first_rows,
        header=sheet.header,
        positions=positions,
        mapped=wanted.mapped,
        columns={
            name: BETWEEN_CELLS.join(block.columns[index] for block in blocks)
            for index, name in enumerate(positions)
        },
        row_numbers=np.concatenate([np.zeros(0, np.int64), *(b.row_numbers for b in blocks)]),
        delimiter=sheet.delimiter,
        decimal=decimal,
        guessed_encoding=source.guessed,
        stated_units=wanted.stated_units(sheet.header, positions),
        unit_flags=wanted.units,
        remarks=remarks,
    )


def _positions(source: Source, sheet: Sheet, wanted: Wanted) -> dict[str, int]:
    if sheet.first_rows:
        return wanted.locate_by_number(source.path, sheet.first_rows[0], len(sheet.header))
    try:
        found = wanted.locate(
            source.path, sheet.header, sheet.layout.columns if sheet.layout else {}
        )
    except InputError as error:
        if source.guessed and not "".join(sheet.header).isascii():
            raise InputError(f"{error}; give the file's code page with --encoding") from None
        raise
    if sheet.layout is CALL_COUNTS:
        found.setdefault("user", max(callers(sheet.header), default=0))
        found |= {f"minute {sheet.header[at].strip()}": at for at in minute_columns(sheet.header)}
    return found


def _header_notes(path: str, sheet: Sheet, positions: dict[str, int], wanted: Wanted) -> list[str]:
    titles, row = sheet.titles, len(sheet.titles) + 1
    texts = [text for title in titles if (text := "".join(title).strip())]
    count = sum(not text.startswith("sep=") for text in texts)
    if sheet.first_rows or (sheet.layout and (sheet.layout.cells or sheet.layout is SWF)):
        count -= sheet.layout.opening_lines if sheet.layout else 0
        return [f"skipped {count} line(s) above row {row}"] if count > 0 else []
    if titles and _is_data(titles[-1], list(positions.values())):
        raise InputError(f"{path}, row {row - 1}: this looks like data, but the header is below it")
    notes = [f"skipped {count} line(s) above the header in row {row}"] if count else []
    if all(is_value(cell) for cell in sheet.header if cell):
        notes.append(
            f"took row {row} for the numbers of the columns; if it is data, use --no-header"
        )
    return notes + wanted.ignored(sheet.header, positions)


def _is_data(row: list[str], positions: Sequence[int]) -> bool:
    if len(positions) < 3 or len(row) <= max(positions):
        return False
    return 2 * sum(is_value(row[at]) for at in positions) > len(positions)
