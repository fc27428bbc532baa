"""The report: one HTML file that holds its own pictures, and needs no network and no script."""

import base64
import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path

import jinja2

from whittle_common.model.scenario import DEFAULT_SLOTS, DEFAULT_USERS, Scenario
from whittle_edge import __version__
from whittle_edge.experiments.paper.claims import TABLE_TOLERANCE_POINTS
from whittle_edge.experiments.paper.evidence import CLOSE_PERCENT
from whittle_edge.experiments.paper.measurements import Measurements
from whittle_edge.experiments.paper.verdicts import Claim
from whittle_edge.experiments.sweeps import shown


def render_report(
    titles: Mapping[str, str], claims: Sequence[Claim], data: Measurements, folder: Path
) -> str:
    """`titles` names the figures to show, whose pictures are in `folder`."""
    figures = [
        {
            "name": name,
            "title": title,
            "picture": base64.b64encode((folder / f"{name}.png").read_bytes()).decode(),
            "claims": [pair for pair in enumerate(claims, 1) if pair[1].figure == name],
        }
        for name, title in titles.items()
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        figures=figures,
        claims=claims,
        totals=Counter(claim.verdict for claim in claims),
        seeds=data.seeds,
        first_seed=data.base.seed,
        departures=_departures(data.base),
        close_percent=CLOSE_PERCENT,
        tolerance_points=TABLE_TOLERANCE_POINTS,
        version=__version__,
    )


def _departures(scenario: Scenario) -> list[str]:
    """The settings that are not the paper's."""
    usual = Scenario(users=DEFAULT_USERS, slots=DEFAULT_SLOTS, seed=scenario.seed)
    return [
        f"{name} = {shown(value)}"
        for name, value in dataclasses.asdict(scenario).items()
        if value != getattr(usual, name)
    ]
