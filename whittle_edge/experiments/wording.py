"""A comparison as tables of text: for a terminal, a notebook and a paper."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from whittle_common.plugins.loading import public_name
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.metrics import Metric, metric_named
from whittle_edge.experiments.sweeps import shown

Rows = Sequence[dict[str, Any]]
Labels = Mapping[str, str]

LATEX_MARK = "% Written by whittle-edge."

_ALWAYS = ("completion_ratio", "reward")
_USUAL = (
    *("completion_ratio", "completion_share", "reward", "reward_share", "energy_saved_j"),
    *("energy_used_j", "latency_mean_slots", "saving_rmse_mj", "fairness", "starved_users"),
    *("cloud_batches", "flat_users"),
)
_IN_A_PAPER = ("completion_ratio", "reward", "energy_used_j", "latency_mean_slots")
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "_": r"\_", "\n": " "},
    # After the end of a row, these two would be read as its argument.
    **{"[": "{[}", "*": "{*}", "±": r"$\pm$", "\N{MINUS SIGN}": "$-$"},
}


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


class Wording(NamedTuple):
    """A comparison's summary, with the names of its swept settings and the user's own metrics."""

    rows: Rows
    swept: Sequence[str]
    own: Sequence[str]
    labels: Labels

    def tables(self) -> list[TextTable]:
        """The means; and the differences from the baseline, if any row has one."""
        paired = [row for row in self.rows if row["baseline"] is not None]
        means = self._means(self._present(_USUAL))
        return [means, self._differences(paired)] if paired else [means]

    def latex(self, columns: Sequence[str] | None, remarks: Sequence[str]) -> str:
        table = self._means(self._present(_IN_A_PAPER) if columns is None else columns, paper=True)

        def line(cells: Sequence[str]) -> str:
            return " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in cells) + r" \\"

        body, swept = [], len(self.swept)
        for before, row in zip([None, *table.cells], table.cells, strict=False):
            goes_on = before is not None and before[:swept] == row[:swept]
            figures = [re.sub("^-", "\N{MINUS SIGN}", cell) for cell in row[table.labels :]]
            names = [""] * swept + row[swept : table.labels] if goes_on else row[: table.labels]
            body += [r"\midrule"] * (not goes_on) + [line(names + figures)]
        layout = "l" * table.labels + "r" * (len(table.header) - table.labels)
        notes = [rf"{LATEX_MARK} It needs \usepackage{{booktabs}}."]
        notes += [
            f"% {note.replace('±', '+-')}"
            for note in "\n".join([table.note, *remarks]).splitlines()
        ]
        head = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", line(table.header)]
        return "\n".join([*notes, *head, *body, r"\bottomrule", r"\end{tabular}", ""])

    def name(self, spec: str) -> str:
        """Of a policy or a learner: its label, or its name without the folder if that is clear."""
        specs = {row[key] for row in self.rows for key in ("policy", "learner")}
        short = public_name(spec)
        is_clear = sum(public_name(other) == short for other in specs) == 1
        return title_of(spec, self.labels, short if is_clear else spec)

    def _present(self, keys: Sequence[str]) -> list[str]:
        usual = [key for key in keys if key in _ALWAYS or any(row.get(key) for row in self.rows)]
        return [*usual, *self.own]

    def _means(self, keys: Sequence[str], paper: bool = False) -> TextTable:
        def column(key: str) -> list[str]:
            metric, bare = metric_named(key, self.labels), key in ("fairness", "starved_users")
            form = _form(metric, [row.get(key) for row in rows], 1000)
            form = form.replace("f", "%") if metric.scale == 100 else form
            spreads = [None if bare and not paper else row.get(f"{key}_ci") for row in rows]
            return [metric.heading] + [
                "" if row.get(key) is None else Estimate(row[key], spread).text(form)
                for row, spread in zip(rows, spreads, strict=True)
            ]

        rows, first = self.rows, self.rows[0]
        sizes = [s for s in ("users", "servers", "slots") if len({row[s] for row in rows}) == 1]
        seeds = f"mean of {first['seeds']} seeds ± 95% interval"
        note = ", ".join(
            [*(f"{first[s]:,} {s}" for s in sizes), "one seed" if first["seeds"] == 1 else seeds]
        )
        if "starved_users" in keys:
            note += "\nStarved: users who completed no task"
        if "sites" in first:
            note += f"\nTotals of {len(first['sites']):,} sites; --json and --out have each site."
        return self._table(rows, list(map(column, keys)), note, paper)

    def _differences(self, rows: Rows) -> TextTable:
        def column(key: str) -> list[str]:
            metric, diff = metric_named(key, self.labels), f"{key}_diff"
            form = "+" + _form(metric, [row[diff] for row in rows], 100)
            cells = [metric.heading + " (points)" * (metric.unit == "%")]
            for row in rows:
                if row[diff] is None:
                    cells.append("")
                    continue
                spread = row[f"{diff}_ci"] and row[f"{diff}_ci"] * metric.scale
                mean = row[diff] * metric.scale
                mark = "*" if spread is not None and abs(mean) > spread else "\N{NO-BREAK SPACE}"
                cells.append(Estimate(mean, spread).text(form) + mark)
            return cells

        keys = [k for k in _USUAL if k in _ALWAYS or any(row.get(f"{k}_diff") for row in rows)]
        baseline = rows[0]["baseline"]
        note = f"Difference from {title_of(baseline, self.labels, baseline)} on the same seeds"
        if rows[0]["seeds"] > 1:
            note += " ± 95% interval; * where that leaves out 0"
        return self._table(rows, [column(key) for key in (*keys, *self.own)], note)

    def _table(
        self, rows: Rows, columns: list[list[str]], note: str, paper: bool = False
    ) -> TextTable:
        def cell(row: dict[str, Any], key: str) -> str:
            if key in self.swept:
                return shown(row[key])
            labelled = paper or self.labels.keys() & names_of(row[key])
            return self.name(row[key]) if labelled else str(row[key])

        learning = any(row["learner"] != "known" for row in self.rows)
        keys = [*self.swept, "policy", *["learner"] * learning]
        names = [[title_of(key, self.labels), *(cell(row, key) for row in rows)] for key in keys]
        header, *cells = map(list, zip(*names, *columns, strict=True))
        return TextTable(header, cells, len(keys), note)


def names_of(spec: str) -> tuple[str, ...]:
    """The ways in which a label may refer to a policy, or to a swept setting's column."""
    bare = spec.removeprefix("swept_").removeprefix("params.")
    return (str(spec), public_name(spec), spec.rpartition(":")[2], bare)


def title_of(column: str, labels: Labels, otherwise: str = "") -> str:
    labelled = (labels[name] for name in names_of(column) if name in labels)
    return next(labelled, otherwise or column[0].upper() + column[1:])


def _form(metric: Metric, values: Sequence[float | None], large: float) -> str:
    """Without decimals from `large` on, and with three digits of the largest value at least."""
    if metric.decimals is not None:
        return f",.{metric.decimals}f"
    most = max((abs(value) for value in values if value), default=1.0)
    return f",.{0 if most >= large else max(2, 2 - math.floor(math.log10(most)))}f"
