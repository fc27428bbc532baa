"""What was assumed, passed over or skipped in reading a file, and who gets to hear of it."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from whittle_common.base.errors import InputError

PART_ROWS = 2**32
"""In a table of several files, the rows of each are numbered from the next multiple of this."""


def skipping_hint(count: int = 1) -> str:
    return f"--skip-bad-rows goes on without {f'the {count:,} ' * (count > 1)}such rows"


@dataclass
class Remarks:
    """What there is to tell about one table."""

    path: str
    skipping: bool
    notes: list[str] = field(default_factory=list)
    short_rows: list[int] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    """Rows by cause."""
    first_skipped: dict[str, int] = field(default_factory=dict)

    parts: list[str] = field(default_factory=list)

    def row(self, number: int) -> str:
        part, row = divmod(int(number), PART_ROWS)
        return f"row {row} of {self.parts[part]}" if self.parts else f"row {row}"

    def add_part(self, name: str, own: "Remarks") -> int:
        """Take over the remarks on a further file, and say what its row numbers are raised by."""
        offset = len(self.parts) * PART_ROWS
        self.parts.append(name)
        self.notes += [note for note in own.notes if note not in self.notes]
        self.short_rows += [offset + number for number in own.short_rows]
        for cause, count in own.skipped.items():
            self.skip(cause, count, offset + own.first_skipped[cause])
        return offset

    def bad_row(self, number: int, cause: str, problem: str, noun: str = "row") -> None:
        """Count a row that cannot even be split into cells, or refuse it."""
        if not self.skipping:
            raise InputError(f"{self.path}, {noun} {number}: {problem}; {skipping_hint()}")
        self.skip(cause, 1, number)

    def skip(self, cause: str, count: int, first_row: int) -> None:
        self.skipped[cause] += count
        self.first_skipped.setdefault(cause, first_row)

    def lines(self) -> list[str]:
        lines = list(self.notes)
        if short := self.short_rows:
            lines.append(
                f"filled {len(short):,} short row(s) with empty cells, first {self.row(short[0])}"
            )
        if total := self.skipped.total():
            causes = (
                f"{cause} ({count:,}, first {self.row(self.first_skipped[cause])})"
                for cause, count in self.skipped.items()
            )
            lines.append(f"skipped {total:,} row{'s' * (total > 1)}: {', '.join(causes)}")
        return lines


@dataclass(frozen=True)
class Reading:
    """How one file was read."""

    path: str
    format: str
    rows: int
    skipped: Counter[str]
    positions: dict[str, int] = field(default_factory=dict)
    """Where in the file each of our columns is."""
    units: dict[str, str] = field(default_factory=dict)


_LISTENERS: ContextVar[tuple[list[Reading], ...]] = ContextVar("readings", default=())


@contextlib.contextmanager
def readings() -> Iterator[list[Reading]]:
    """A list that gains an entry for each file that is read meanwhile."""
    found: list[Reading] = []
    token = _LISTENERS.set((*_LISTENERS.get(), found))
    try:
        yield found
    finally:
        _LISTENERS.reset(token)


def announce(reading: Reading) -> None:
    for found in _LISTENERS.get():
        found.append(reading)
