"""The files of `compare --out`: tidy tables, and a plot of each metric."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from whittle_common.base.errors import WhittleEdgeWarning
from whittle_common.model.scenario import Scenario
from whittle_common.program.folders import staged
from whittle_common.readers.export import write_csv
from whittle_common.readers.saving import write_scenario
from whittle_edge.experiments.comparison_plots import write_plots
from whittle_edge.experiments.store import write_json
from whittle_edge.experiments.tables import Comparison, Row
from whittle_edge.experiments.wording import LATEX_MARK


def write_comparison(
    comparison: Comparison, scenario: Scenario, folder: str | os.PathLike[str]
) -> None:
    summary = comparison.summary
    with staged(folder, last="summary.json") as stage:
        write_json(stage / "summary.json", {"cases": summary, "notes": comparison.notes})
        write_scenario(scenario, stage)
        write_rows(stage / "summary.csv", summary)
        write_rows(stage / "runs.csv", comparison.runs)
        if sites := comparison.sites:
            write_rows(stage / "sites.csv", sites)
        if comparison.latency:
            write_rows(stage / "latency.csv", comparison.latency)
        table = Path(folder, "summary.tex")
        if table.exists() and not table.read_bytes().startswith(LATEX_MARK.encode()):
            text = f"{table} is no comparison's, so it stays, and this one's table is left out"
            warnings.warn(text, WhittleEdgeWarning, stacklevel=3)
        else:
            (stage / table.name).write_text(comparison.to_latex(), encoding="utf-8")
        write_plots(comparison, stage)


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    write_csv(path, {key: [row[key] for row in rows] for key in rows[0] if key != "sites"})
