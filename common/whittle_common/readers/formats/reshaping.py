"""Sheets made of other sheets: with fewer rows, more rows, or further columns."""

import dataclasses
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.readers.formats.columns import heading_key
from whittle_common.readers.formats.layouts import SUMO_COLUMN
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.sheet import BETWEEN_CELLS, Block, Sheet


def without_rows(sheet: Sheet, heading: str, pattern: str, what: str, remarks: Remarks) -> Sheet:
    """Less the rows whose cell under the heading matches. They are counted if `what` names them."""

    def blocks(positions: Sequence[int]) -> Iterator[Block]:
        count = 0
        for columns, numbers in sheet.blocks([*positions, sheet.header.index(heading)]):
            block, cells = Block(columns[:-1], numbers), columns[-1].split(BETWEEN_CELLS)
            if skipped := {cell for cell in set(cells) if re.fullmatch(pattern, cell)}:
                block = block.only(np.array([cell not in skipped for cell in cells]))
                count += len(numbers) - len(block.row_numbers)
            if len(block.row_numbers):
                yield block
        remarks.notes += [f"passed over {count:,} {what}"] * bool(count and what)

    return dataclasses.replace(sheet, blocks=blocks) if heading in sheet.header else sheet


def with_constants(sheet: Sheet, constants: Mapping[str, str]) -> Sheet:
    """With further columns that hold one value each, as the folders of a partitioned table give."""
    keys, width = set(map(heading_key, sheet.header)), len(sheet.header)
    added = {name: value for name, value in constants.items() if heading_key(name) not in keys}

    def blocks(positions: Sequence[int]) -> Iterator[Block]:
        own = [at for at in positions if at < width] or [0]
        for columns, numbers in sheet.blocks(own):
            texts = dict(zip(own, columns, strict=True))
            for at, value in enumerate(added.values(), width):
                texts[at] = BETWEEN_CELLS.join([value] * len(numbers))
            yield Block([texts[at] for at in positions], numbers)

    return dataclasses.replace(sheet, header=[*sheet.header, *added], blocks=blocks)


def a_row_per_vehicle(sheet: Sheet, path: str) -> Sheet:
    """Of a table of SUMO that has an id, an x and a y for each of several vehicles in a row."""
    keys = list(map(heading_key, sheet.header))
    time = next(at for at, key in enumerate(keys) if key in ("time", "timesteptime"))
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for at, key in enumerate(keys):
        if match := re.fullmatch(SUMO_COLUMN, key):
            found[match[1]][match[2]] = at
    groups = [(time, g["id"], g["x"], g["y"]) for g in found.values() if len(g) == 3]
    if len(groups) < len(found):
        raise InputError(f"{path} must have an id, an x and a y for each vehicle of a row")

    def blocks(positions: Sequence[int]) -> Iterator[Block]:
        for columns, numbers in sheet.blocks(list(itertools.chain(*groups))):
            cells = np.array([text.split(BETWEEN_CELLS) for text in columns], object)
            fixes = cells.T.reshape(-1, 4)
            if (kept := fixes[:, 1:].astype(bool).any(axis=1)).any():
                texts = [BETWEEN_CELLS.join(fixes[kept, at]) for at in positions]
                yield Block(texts, np.repeat(numbers, len(groups))[kept])

    header = ["time", "id", "x", "y"]
    return dataclasses.replace(sheet, header=header, blocks=blocks)
