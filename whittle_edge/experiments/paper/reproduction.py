"""`reproduce`: runs the paper's experiments, and writes their figures and the report."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from whittle_common.base.errors import InputError, suggestion
from whittle_common.base.settings import warn_of_ignored
from whittle_common.model.file_settings import FILE_SETTINGS
from whittle_common.model.scenario import DEFAULT_SLOTS, DEFAULT_USERS, Scenario
from whittle_common.program.folders import staged
from whittle_common.readers.scenario_file import scenario_toml
from whittle_edge.experiments.comparison import Plugins
from whittle_edge.experiments.identity import reproduction_identity
from whittle_edge.experiments.paper import sensitivity, timeline
from whittle_edge.experiments.paper.figures import EXPERIMENTS, SET_BY_THE_FIGURES
from whittle_edge.experiments.paper.measurements import Measurements
from whittle_edge.experiments.paper.plotting import FORMATS, write_figure
from whittle_edge.experiments.paper.report import render_report
from whittle_edge.experiments.paper.user_policies import standings, user_lines, with_user_lines
from whittle_edge.experiments.paper.verdicts import Claim
from whittle_edge.experiments.runner import run_cases
from whittle_edge.experiments.settings import ExperimentSettings
from whittle_edge.experiments.store import open_store, write_json
from whittle_edge.simulation.simulator import Progress
from whittle_edge.tracking.reads import track_plugins

TITLES = {each.name: each.title for each in EXPERIMENTS} | {timeline.NAME: timeline.TITLE}

_REPORT = "report.html"
_OUTPUTS = (
    *(_REPORT, "claims.json", "scenario.toml"),
    *(f"{name}.{kind}" for name in TITLES for kind in FORMATS),
)


@dataclass(frozen=True)
class Reproduction:
    report: Path
    claims: list[Claim]
    reused: int


def reproduce(
    scenario: Scenario,
    execution: ExperimentSettings,
    out: str | os.PathLike[str],
    only: Sequence[str] = (),
    force: bool = False,
    progress: Progress | None = None,
    policies: Plugins | None = None,
) -> Reproduction:
    """Make the figures in `only`, or all. The report also keeps those that `out` holds already.

    `policies` join the figures that have a line for each policy.
    """
    track_plugins()
    for name in only:
        if name not in TITLES:
            raise InputError(f"unknown figure {name!r}; {suggestion(name, TITLES)}")
    wanted = set(only or TITLES)
    data = Measurements(_base(scenario), execution.seeds)
    data.maker.world(data.base)
    users_own = user_lines(policies, scenario)
    asked = [with_user_lines(each, users_own) for each in EXPERIMENTS if each.name in wanted]
    cases = [case for each in asked for case in data.cases(each)]
    warn_of_ignored((case.scenario, None) for case in cases[:: execution.seeds])
    identity = reproduction_identity(data.base, execution.seeds)
    with open_store(out, [identity], _OUTPUTS, force) as store:
        if force:
            store.forget({c.key for each in asked for c in sensitivity.possible_cases(each, data)})
        reused = run_cases(cases, data.maker.inputs, store, execution, progress, again=force)
        data.outcomes = store.outcomes
        wanted |= {name for name in TITLES if Path(out, f"{name}.png").exists()}
        made = [
            fuller if data.covers(fuller := with_user_lines(each, users_own)) else each
            for each in EXPERIMENTS
            if each.name in wanted and data.covers(each)
        ]
        further = [case for each in made for case in sensitivity.missing_cases(each, data)]
        run_cases(further, data.maker.inputs, store, execution, progress if further else None)
        claims = [claim for each in made for claim in sensitivity.judged(each, data)]
        ranks = {each.name: standings(each, users_own, data) for each in made}
        titles = {each.name: each.title for each in made}
        with staged(out, last=_REPORT) as stage:
            for experiment in made:
                write_figure(experiment, data, stage)
            if timeline.NAME in wanted:
                timeline.write_timeline(data.base, stage)
                titles[timeline.NAME] = timeline.TITLE
            write_json(stage / "claims.json", {"claims": [claim.as_json() for claim in claims]})
            (stage / "scenario.toml").write_text(scenario_toml(data.base), encoding="utf-8")
            page = render_report(titles, claims, ranks, data, stage)
            (stage / _REPORT).write_text(page, encoding="utf-8")
    return Reproduction(Path(out, _REPORT), claims, reused)


def _base(scenario: Scenario) -> Scenario:
    """What the figures start from: the user's setting, less whatever they set themselves."""
    for name in (*FILE_SETTINGS, "hex_sites"):
        if getattr(scenario, name) is not None:
            raise InputError(
                f"reproduce generates its own users and tasks, so it takes no {name}; "
                "use compare --sweep on files"
            )
    sizes = {"users": scenario.users or DEFAULT_USERS, "slots": scenario.slots or DEFAULT_SLOTS}
    usual = {name: getattr(Scenario, name) for name in SET_BY_THE_FIGURES}
    return scenario.replace(**sizes, **usual, params=())
