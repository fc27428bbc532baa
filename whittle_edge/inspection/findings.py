"""A proposal as plain data, and in words."""

import re
from typing import Any

from whittle_common.readers.formats.units import split_heading
from whittle_edge.inspection.proposal import Proposal
from whittle_edge.inspection.survey import Column

COLUMN_HEADER = ("#", "Heading", "Holds", "Read as")
_SPANS = ((86_400, "days"), (3600, "hours"), (60, "minutes"))


def findings(found: Proposal) -> dict[str, Any]:
    """What `--json` prints."""
    read = found.readings[-1] if found.readings else None
    roles: dict[int, str] = {}
    for ours, at in read.positions.items() if read else ():
        ours = re.sub(r"[-+?]$|:\d$", "", ours)
        roles[at] = (
            f"{roles[at]}, {ours}" if at in roles and ours not in roles[at] else roles.get(at, ours)
        )
    columns = found.survey.columns if found.survey else []
    units = read.units if read else {}
    span_s, slots = _span(found)
    return {
        "path": found.path,
        "format": found.format,
        "kind": found.kind,
        "header": found.survey.table.headed if found.survey else None,
        "rows": _rows(found),
        "skipped_rows": sum(reading.skipped.total() for reading in found.readings),
        "span_seconds": span_s,
        "slots": slots,
        "seconds_assumed": _assumed(found),
        "columns": [
            _column(column, name := roles.get(column.position), units.get(name or ""))
            for column in columns
        ],
        "settings": found.settings,
        "assumed": found.assumed,
        "command": found.command,
        "problem": found.problem,
    }


def overview_lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    rows = "unknown" if facts["rows"] is None else f"{facts['rows']:,}"
    spans = [_duration(facts["span_seconds"])] if facts["span_seconds"] is not None else []
    spans += [f"{facts['slots']:,} slots"] if facts["slots"] else []
    name = facts["seconds_assumed"]
    doubt = f"; if {name} is not in seconds, say so as in --unit {name}=ms" if name else ""
    lines = [
        ("Format", facts["format"] + ", without a header" * (facts["header"] is False)),
        ("Taken for", facts["kind"] and f"--{facts['kind']} (--as chooses another)"),
        ("Rows", rows + (f", and {bad:,} bad" if (bad := facts["skipped_rows"]) else "")),
        ("Span", ", or ".join(spans) + doubt),
    ]
    return [(label, text) for label, text in lines if text]


def column_lines(facts: dict[str, Any]) -> list[list[str]]:
    lines = []
    for column in facts["columns"]:
        holds = column["holds"]
        if column["least"] is not None:
            holds += f", {column['least']:.10g} to {column['greatest']:.10g}"
        elif holds == "text":
            holds += f", {column['distinct']:,} distinct, as {column['example'][:30]!r}"
        elif holds == "nothing" and column["example"]:
            holds += ", as -1 marks a value not known"
        elif column["example"]:
            holds += f", as {column['example'][:40]!r}"
        holds += f"; {column['missing']:,} missing" * bool(column["missing"])
        role = (column["read_as"] or "") + f" ({column['unit']})" * bool(column["unit"])
        heading = column["heading"] if column["heading"].isprintable() else repr(column["heading"])
        lines.append([str(column["number"]), heading, holds, role])
    return lines


def _column(column: Column, role: str | None, unit: str | None) -> dict[str, Any]:
    ranged = column.holds == "numbers"
    return {
        "number": column.position + 1,
        "heading": column.heading,
        "holds": column.holds,
        "example": column.example,
        "least": float(column.known.min()) if ranged else None,
        "greatest": float(column.known.max()) if ranged else None,
        "missing": column.missing,
        "distinct": column.distinct,
        "read_as": role,
        "unit": unit,
    }


def _assumed(found: Proposal) -> str | None:
    """The column of times that nothing shows to be in seconds, if it was read so."""
    for reading in found.readings[-1:]:
        for name in ("arrival", "time"):
            if found.survey and not found.survey.table.layout and reading.units.get(name) == "s":
                heading = found.survey.table.header[reading.positions[name]]
                if not (split_heading(name, heading) or name in found.settings.get("unit", ())):
                    return name
    return None


def _rows(found: Proposal) -> int | None:
    if found.readings:
        return sum(reading.rows for reading in found.readings)
    if found.inputs and (fixes := found.inputs.fixes):
        return len(fixes.times)
    return len(found.survey.table) if found.survey else None


def _span(found: Proposal) -> tuple[float | None, int | None]:
    """In seconds, to the end of the last slot, and in slots."""
    inputs, slot_s = found.inputs, found.settings.get("slot_seconds")
    if inputs and inputs.tasks:
        slots = int(inputs.tasks.deadline.max()) + 1
        return slot_s and slots * slot_s, slots
    if inputs and inputs.logs:
        slots = max(len(log.values) for log in inputs.logs)
        return slots * (slot_s or 1), slots
    if inputs and inputs.fixes:
        last = float(inputs.fixes.times.max())
        return last * (slot_s or 1), int(last) + 1
    return None, None


def _duration(seconds: float) -> str:
    length, name = next((span for span in _SPANS if seconds >= 2 * span[0]), (1, "s"))
    return f"{seconds / length:,.4g} {name}"
