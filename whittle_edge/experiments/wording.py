"""A comparison in words, the same in a terminal and in a notebook."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.sweeps import shown

Rows = Sequence[dict[str, Any]]


class TextTable(NamedTuple):
    header: list[str]
    cells: list[list[str]]
    labels: int
    """How many columns say what a row is."""
    note: str

    def __str__(self) -> str:
        columns = [
            [cell.ljust(width) if number < self.labels else cell.rjust(width) for cell in column]
            for number, column in enumerate(zip(self.header, *self.cells, strict=True))
            for width in [max(map(len, column))]
        ]
        return "\n".join(
            [*("  ".join(row).rstrip() for row in zip(*columns, strict=True)), self.note]
        )


def comparison_tables(rows: Rows, swept: Sequence[str]) -> list[TextTable]:
    learning = any(row["learner"] != "known" for row in rows)
    labels = [*swept, "policy", *(["learner"] if learning else [])]
    paired = [row for row in rows if row["baseline"] is not None]
    return [_means(rows, labels), *([_differences(paired, labels)] if paired else [])]


def _means(rows: Rows, labels: list[str]) -> TextTable:
    def cell(row: dict[str, Any], key: str, form: str) -> str:
        spread = None if key in ("fairness", "starved_users") else row.get(f"{key}_ci")
        return "" if row[key] is None else Estimate(row[key], spread).text(form)

    columns = [
        ("Completed", "completion_ratio", ".1%"),
        ("Of bound", "completion_share", ".1%"),
        ("Reward (mJ)", "reward", _reward_form(rows, "reward")),
        ("Of bound", "reward_share", ".1%"),
        ("Energy (J)", "energy_saved_j", ",.2f"),
        ("Error (mJ)", "saving_rmse_mj", ".3f"),
        ("Fairness", "fairness", ".3f"),
        ("Starved", "starved_users", ",.1f"),
    ]
    always = ("completion_ratio", "reward")
    columns = [c for c in columns if c[1] in always or any(row.get(c[1]) for row in rows)]
    first = rows[0]
    sizes = [size for size in ("users", "servers", "slots") if len({r[size] for r in rows}) == 1]
    seeds = "one seed" if first["seeds"] == 1 else f"mean of {first['seeds']} seeds ± 95% interval"
    note = ", ".join([*(f"{first[size]:,} {size}" for size in sizes), seeds])
    if any(row["starved_users"] for row in rows):
        note += "\nStarved: users who completed no task"
    if "sites" in first:
        note += f"\nTotals of {len(first['sites']):,} sites; --json and --out have each site."
    cells = [[cell(row, key, form) for _, key, form in columns] for row in rows]
    return _table(rows, labels, [title for title, _, _ in columns], cells, note)


def _differences(rows: Rows, labels: list[str]) -> TextTable:
    def cell(row: dict[str, Any], key: str, form: str, scale: float) -> str:
        if row[key] is None:
            return ""
        mean, spread = row[key] * scale, row[f"{key}_ci"] and row[f"{key}_ci"] * scale
        clear = spread is not None and abs(mean) > spread
        return Estimate(mean, spread).text(f"+{form}") + ("*" if clear else "\N{NO-BREAK SPACE}")

    columns = [
        ("Completed (points)", "completion_ratio_diff", ".1f", 100),
        ("Reward (mJ)", "reward_diff", _reward_form(rows, "reward_diff"), 1),
        ("Energy (J)", "energy_saved_j_diff", ",.2f", 1),
        ("Error (mJ)", "saving_rmse_mj_diff", ".3f", 1),
        ("Fairness", "fairness_diff", ".3f", 1),
    ]
    columns = columns[:2] + [c for c in columns[2:] if any(row[c[1]] for row in rows)]
    note = f"Difference from {rows[0]['baseline']} on the same seeds"
    if rows[0]["seeds"] > 1:
        note += " ± 95% interval; * where that leaves out 0"
    cells = [[cell(row, *column[1:]) for column in columns] for row in rows]
    return _table(rows, labels, [column[0] for column in columns], cells, note)


def _reward_form(rows: Rows, key: str) -> str:
    large = 100 if key.endswith("_diff") else 1000
    return ",.0f" if max(abs(row[key]) for row in rows) >= large else ",.2f"


def _table(
    rows: Rows, labels: list[str], titles: list[str], cells: list[list[str]], note: str
) -> TextTable:
    header = [label[0].upper() + label[1:] for label in labels] + titles
    named = [[shown(row[label]) for label in labels] for row in rows]
    return TextTable(header, list(map(list.__add__, named, cells)), len(labels), note)
