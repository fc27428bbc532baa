"""The commands `compare` and `reproduce`."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import click

from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.program.cli import (
    json_option,
    option,
    scenario_options,
    settings_options,
    take,
    take_scenario,
)
from whittle_common.program.help import Command
from whittle_edge.cli.display import print_json, print_table, progress_bar
from whittle_edge.cli.runs import take_named_scenario
from whittle_edge.experiments.paper.figures import SET_BY_THE_FIGURES
from whittle_edge.experiments.settings import READER_SETTINGS, ExperimentSettings

if TYPE_CHECKING:
    from whittle_edge.experiments.paper.verdicts import Claim
    from whittle_edge.experiments.tables import Comparison

_LINE_EVERY_S = 10.0

_force_option = click.option(
    "--force", is_flag=True, help="Run everything again, and replace whatever is in --out."
)


@click.command(
    cls=Command,
    example="whittle-edge compare --policies whittle,priced --sweep servers=30,45 --bounds",
)
@option(
    "--policies",
    metavar="A,B",
    help="Policies to compare. Default: eight built-in ones, unless --policy or --learners.",
)
@option("--learners", metavar="A,B", help="Learners to run with each policy. Default: --learner.")
@option(
    "--baseline",
    metavar="NAME",
    help="The policy or learner that differences are from. Default: the first.",
)
@click.option(
    "--sweep",
    multiple=True,
    metavar="NAME=A,B",
    help="Vary a setting, or a policy's parameter; repeatable.",
)
@option("--bounds", is_flag=True, help="Add the hindsight and relaxed upper bounds.")
@option("--metrics", metavar="FILE.py:NAME,...", help="Add your own functions of a run's result.")
@click.option(
    "--label",
    multiple=True,
    metavar="NAME=TEXT",
    help="What tables and plots call a policy, learner, swept setting or metric; repeatable.",
)
@settings_options(ExperimentSettings)
@json_option
@click.option("--latex", is_flag=True, help="Print the means as a LaTeX table.")
@click.option("--out", metavar="DIR", help="Write tables and plots here, and resume from here.")
@_force_option
@scenario_options()
def compare(
    sweep: tuple[str, ...], label: tuple[str, ...], as_json: bool, latex: bool, **options: Any
) -> None:
    """Compare policies and learners on the same workloads, with 95% intervals."""
    from whittle_edge.experiments import comparison
    from whittle_edge.experiments.sweeps import parse_sweeps

    if as_json and latex:
        raise InputError("--json and --latex each say what to print; --out writes both")
    if odd := [text for text in label if "=" not in text]:
        raise InputError(f"--label takes NAME=TEXT, such as edf=Earliest deadline, not {odd[0]!r}")
    labels = {name.strip(): text for name, text in (each.split("=", 1) for each in label)}
    execution = dataclasses.asdict(take(ExperimentSettings(), options))
    scenario, named = take_named_scenario(options)
    options |= execution | named
    with _working() as progress:
        found = comparison.compare(
            scenario, sweep=parse_sweeps(sweep), labels=labels, progress=progress, **options
        )
        _warn_of_dependence(found, scenario)
    _say_reused(found.reused)
    for note in found.notes:
        click.echo(f"note: {note}", err=True)
    if as_json:
        print_json(found.summary)
    elif latex:
        click.echo(found.to_latex(), nl=False)
    else:
        _print_comparison(found)


@click.command(cls=Command, example="whittle-edge reproduce --out report")
@click.option("--out", metavar="DIR", default="report", help="Write here.  [default: report]")
@click.option("--only", multiple=True, metavar="FIGURE,...", help="Make only these figures.")
@option("--policies", metavar="A,B", help="Add these policies to the figures, beside Whittle's.")
@click.option("--list", "listing", is_flag=True, help="Name the figures, and stop.")
@settings_options(ExperimentSettings)
@json_option
@_force_option
@scenario_options(skip=(*SET_BY_THE_FIGURES, *READER_SETTINGS))
def reproduce(only: tuple[str, ...], listing: bool, as_json: bool, **options: Any) -> None:
    """Run the paper's experiments, and report which of its claims hold."""
    from whittle_edge.experiments.paper import reproduction

    if listing:
        print_table(reproduction.TITLES.items(), left_columns=2)
        return
    execution, scenario = take(ExperimentSettings(), options), take_scenario(options)
    names = [name.strip() for given in only for name in given.split(",")]
    with _working() as progress:
        done = reproduction.reproduce(
            scenario,
            execution,
            options["out"],
            names,
            options["force"],
            progress,
            options["policies"],
        )
    _say_reused(done.reused)
    if as_json:
        print_json([claim.as_json() for claim in done.claims])
    elif done.claims:
        rows = ((claim.verdict, _with_other_readings(claim)) for claim in done.claims)
        print_table(rows, header=("Verdict", "The paper's claim"), left_columns=2)
    click.echo(f"The report is {done.report}", err=True)


@contextlib.contextmanager
def _working() -> Iterator[Callable[[int, int], None]]:
    """Progress as a bar, or as a line now and then in a log. Plug-ins' prints join it there."""
    next_line_at = time.monotonic() + _LINE_EVERY_S

    def log(done: int, total: int) -> None:
        nonlocal next_line_at
        if time.monotonic() >= next_line_at:
            next_line_at = time.monotonic() + _LINE_EVERY_S
            click.echo(f"{done:,} of {total:,} runs done", err=True)

    with contextlib.redirect_stdout(sys.stderr), progress_bar("Runs") as bar:
        yield bar or log


def _with_other_readings(claim: "Claim") -> str:
    others = (f"  but {again.verdict} with {reading.name}" for reading, again in claim.better)
    return "\n".join([claim.statement, *others])


def _say_reused(runs: int) -> None:
    if runs:
        click.echo(f"Reused {runs:,} finished runs from the folder.", err=True)


def _warn_of_dependence(found: "Comparison", scenario: Scenario) -> None:
    """As `simulate` does. On a map it changes the figures, so `compare` has warned already."""
    from whittle_common.program.independence import warn_of_dependence
    from whittle_edge.experiments.candidates import own_params
    from whittle_edge.experiments.cases import BOUNDS

    for policy in {row["policy"] for row in found.summary if "sites" not in row} - set(BOUNDS):
        params = own_params(policy, scenario.params)
        warn_of_dependence(scenario.replace(policy=policy, params=params))


def _print_comparison(found: "Comparison") -> None:
    for number, table in enumerate(found.wording.tables()):
        if number:
            click.echo()
        print_table(table.cells, table.header, table.labels)
        click.echo(table.note)


COMMANDS = (compare, reproduce)
