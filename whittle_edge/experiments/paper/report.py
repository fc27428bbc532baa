"""The report: one HTML file that holds its own pictures, and needs no network and no script."""

import base64
import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from whittle_common.model.scenario import DEFAULT_SLOTS, DEFAULT_USERS, Scenario
from whittle_edge.experiments.paper.claims import TABLE_TOLERANCE_POINTS
from whittle_edge.experiments.paper.evidence import CLOSE_PERCENT
from whittle_edge.experiments.paper.measurements import Measurements
from whittle_edge.experiments.paper.verdicts import Check, Claim
from whittle_edge.experiments.sweeps import shown
from whittle_edge.results.run_report import render_page


def render_report(
    titles: Mapping[str, str],
    claims: Sequence[Claim],
    standings: Mapping[str, Mapping[str, Sequence[Check]]],
    data: Measurements,
    folder: Path,
) -> str:
    """`titles` names the figures to show, whose pictures are in `folder`.

    `standings` has, by figure and by name, how the user's own policies differ from Whittle.
    """
    figures = [
        {
            "name": name,
            "title": title,
            "picture": base64.b64encode((folder / f"{name}.png").read_bytes()).decode(),
            "claims": [pair for pair in enumerate(claims, 1) if pair[1].figure == name],
            "standings": standings.get(name, {}),
        }
        for name, title in titles.items()
    ]
    return render_page(
        __package__,
        "report.html",
        figures=figures,
        claims=claims,
        totals=Counter(claim.verdict for claim in claims),
        readings={each.name: each.meaning for claim in claims for each, _ in claim.variants},
        seeds=data.seeds,
        first_seed=data.base.seed,
        departures=_departures(data.base),
        close_percent=CLOSE_PERCENT,
        tolerance_points=TABLE_TOLERANCE_POINTS,
    )


def _departures(scenario: Scenario) -> list[str]:
    """The settings that are not the paper's."""
    usual = Scenario(users=DEFAULT_USERS, slots=DEFAULT_SLOTS, seed=scenario.seed)
    return [
        f"{name} = {shown(value)}"
        for name, value in dataclasses.asdict(scenario).items()
        if value != getattr(usual, name)
    ]
