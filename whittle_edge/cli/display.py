"""What a person sees in the terminal: progress on standard error, tables on standard output."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import click

_GAP = 2


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None] | None]:
    """A callback of (done, total) that draws a bar; None unless a person is watching."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def print_table(
    rows: Iterable[Sequence[str]], header: Sequence[str] = (), left_columns: int = 1
) -> None:
    """Cells are plain text, whatever they hold, and are never cut short."""
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows, console = list(rows), Console(width=None if sys.stdout.isatty() else 200)
    titles = header or [""] * len(rows[0])
    widths = [max(map(cell_len, column)) for column in zip(titles, *rows, strict=True)]
    for part, columns in enumerate(_side_by_side(widths, left_columns, console.width)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        table.show_header = bool(header)
        for number in columns:
            justify: Any = "left" if number < left_columns else "right"
            table.add_column(Text(titles[number]), justify=justify, overflow="fold")
        for row in rows:
            table.add_row(*(Text(row[number]) for number in columns))
        if part:
            console.print()
        console.print(table)


def _side_by_side(widths: Sequence[int], labels: int, room: int) -> list[list[int]]:
    """The columns of each part of a table that is too wide. Every part repeats the labels."""
    parts = [list(range(labels))]
    for number in range(labels, len(widths)):
        needed = sum(widths[each] + _GAP for each in parts[-1]) + widths[number]
        if needed > room and len(parts[-1]) > labels:
            parts.append(list(range(labels)))
        parts[-1].append(number)
    return parts
