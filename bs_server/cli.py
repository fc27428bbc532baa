"""The `bs-server` command."""

import json
import logging
from typing import Any

import click

from bs_server.settings import ServerSettings
from whittle_common.model.scenario import Scenario
from whittle_common.program.cli import (
    json_option,
    log_options,
    option,
    run_command,
    scenario_options,
    settings_options,
    take,
    take_scenario,
)
from whittle_common.program.help import Command
from whittle_common.program.logs import set_up_logging
from whittle_common.program.tls import TlsFiles

log = logging.getLogger("whittle_edge.server")

_OURS = ("servers", "policy", "params", "seed", "alpha", "penalty", "discount", "max_share")


@click.command(
    "bs-server", cls=Command, example="bs-server --pace 0.2 --servers 45 --metrics 127.0.0.1:8000"
)
@click.version_option(package_name="whittle-edge")
@settings_options(ServerSettings)
@scenario_options(only=_OURS)
@option(
    "--slots",
    metavar="T",
    help="Stop after so many slots. Default: run until stopped.",
    topic="The cell",
)
@settings_options(TlsFiles)
@json_option
@log_options
def command(**options: Any) -> None:
    """Run a base station: collect bids each slot, and grant the best.

    On leaving it prints what the agents' counters add up to. With --tls-cert and --tls-key it
    speaks TLS; with --tls-ca as well, each agent needs a certificate for its name.
    """
    from whittle_common.program.independence import warn_of_dependence
    from whittle_common.program.process import exit_quietly_on_termination, run_loop

    exit_quietly_on_termination()
    set_up_logging(options["log_level"], options["log_json"])
    settings, tls = take(ServerSettings(), options), take(TlsFiles(), options)
    # Whoever offloads real work cares for deadlines first, unless they say otherwise.
    defaults = {} if settings.handlers is None else {"policy": "finish"}
    warn_of_dependence(scenario := take_scenario(options, **defaults))
    summary = run_loop(_serve(scenario, settings, tls))
    line = (
        "{slots:,} slots, {grants:,} grants, {completed:,} of {tasks:,} tasks completed, "
        "{energy_saved_j:,.3f} J saved"
    )
    click.echo(json.dumps(summary) if options["as_json"] else line.format(**summary))


async def _serve(scenario: Scenario, settings: ServerSettings, tls: TlsFiles) -> dict[str, Any]:
    from bs_server.server import base_station
    from whittle_common.program.process import on_termination
    from whittle_common.protocol.summary import outcome_summary

    async with base_station(scenario, settings, tls) as server:
        on_termination(server.service.stop)
        station, pace = server.station, settings.pace
        clock = "the virtual clock" if pace is None else f"{pace:g} s a slot"
        cell = {"servers": station.auction.servers, "policy": station.rules.policy}
        log.info("listening on %s: %d servers, %s, %s", server.address, *cell.values(), clock)
        if server.metrics is not None:
            log.info("live page and metrics on http://%s/", server.metrics)
        if pace is None and settings.expect is None:
            log.warning("with neither --pace nor --expect, slots start with the first agent")
        await server.service.ended
    outcome = outcome_summary(station.roster.totals(), station.grants)
    return {**cell, "slots": station.tally.slots, **outcome}


def main() -> None:
    run_command(command)
