"""The commands `run` and `simulate`."""

from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from whittle_common.model.scenario import Scenario
from whittle_common.program.cli import (
    json_option,
    option,
    per_stream_option,
    scenario_options,
    take_scenario,
)
from whittle_common.program.help import Command
from whittle_edge.cli.display import print_json, print_table, progress_bar

if TYPE_CHECKING:
    from whittle_edge.results.result import Result

processes_option = option(
    "--processes", type=int, default=1, metavar="P", help="Processes for the agents.  [default: 1]"
)
timeout_option = option(
    "--timeout",
    type=float,
    default=30.0,
    metavar="SECONDS",
    help="How long to wait for a silent agent or server.  [default: 30]",
)


def _run_options(command: Callable[..., None]) -> Callable[..., None]:
    """Both commands take the same flags, so that one word switches between them."""
    for decorate in (
        scenario_options(),
        timeout_option,
        per_stream_option,
        processes_option,
        click.option("--force", is_flag=True, help="Replace an earlier run in --out."),
        click.option("--out", metavar="DIR", help="Write the summary, tables and a report here."),
        json_option,
    ):
        command = decorate(command)
    return command


@click.command(cls=Command, example="whittle-edge run --users 100 --servers 45 --processes 2")
@_run_options
def run(processes: int, per_stream: int, timeout: float, **options: Any) -> None:
    """Run a cell with a real server and real agents, over loopback gRPC."""
    from whittle_edge.live.running import run

    _execute(run, options, processes=processes, per_stream=per_stream, timeout=timeout)


@click.command(
    cls=Command, example="whittle-edge simulate --users 1000 --policy finish --out my-run"
)
@_run_options
def simulate(**options: Any) -> None:
    """Simulate a cell in this process, with no network.

    It takes the flags of `run`, and gives the same results; those about processes and streams
    change nothing.
    """
    from whittle_common.policies.registry import traits_of
    from whittle_common.program.independence import warn_of_dependence
    from whittle_edge.simulation.simulator import simulate
    from whittle_edge.tracking.reads import track_plugins

    def warn_and_simulate(scenario: Scenario, **details: Any) -> "Result":
        track_plugins()
        # Where users roam, the function itself tries a policy that declares nothing.
        roams = scenario.movement or scenario.handover_heeds_prices
        if not roams or traits_of(scenario.policy).per_user:
            warn_of_dependence(scenario)
        return simulate(scenario, **details)

    _execute(warn_and_simulate, options)


def take_named_scenario(options: dict[str, Any]) -> tuple[Scenario, dict[str, Any]]:
    """With the settings that flags named, which count as given even at their defaults."""
    names = [field.name for field in fields(Scenario) if options.get(field.name) is not None]
    scenario = take_scenario(options)
    return scenario, {name: getattr(scenario, name) for name in names}


def _execute(driver: Callable[..., "Result"], options: dict[str, Any], **layout: Any) -> None:
    (scenario, named), out = take_named_scenario(options), options["out"]
    if out is not None:
        from whittle_edge.results.run_folder import check_run_folder

        check_run_folder(out, scenario, options["force"])
    with progress_bar("Slots") as progress:
        result = driver(scenario, record=out is not None, progress=progress, **layout, **named)
    if out is not None:
        result.save(out, force=options["force"])
    if options["as_json"]:
        print_json(result.summary)
    else:
        _print_summary(result.summary)


def _print_summary(summary: dict[str, Any]) -> None:
    from whittle_edge.results.wording import SITE_HEADER, site_lines, summary_lines

    print_table(summary_lines(summary), left_columns=2)
    sites, note = site_lines(summary)
    if sites:
        click.echo()
        print_table(sites, SITE_HEADER)
    if note:
        click.echo(f"{note}; --json and --out have all.")


COMMANDS = (run, simulate)
