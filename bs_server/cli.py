"""The `bs-server` command."""

import json
import logging
from typing import TYPE_CHECKING, Any

import click

from bs_server.cell.settings import ServerSettings
from bs_server.reloading import CELL_SETTINGS, Plan, Reloader
from whittle_common.program.cli import (
    json_option,
    log_options,
    option,
    run_command,
    scenario_options,
    settings_options,
    take,
)
from whittle_common.program.config_file import Config
from whittle_common.program.help import Command
from whittle_common.program.logs import set_up_logging
from whittle_common.program.tls import TlsFiles

if TYPE_CHECKING:
    from whittle_common.program.process import Hangups

log = logging.getLogger("whittle_edge.server")


@click.command(
    "bs-server", cls=Command, example="bs-server --pace 0.2 --servers 45 --metrics 127.0.0.1:8000"
)
@click.version_option(package_name="whittle-edge")
@settings_options(ServerSettings)
@scenario_options(only=CELL_SETTINGS)
@option(
    "--slots",
    metavar="T",
    help="Stop after so many slots. Default: run until stopped.",
    topic="The cell",
)
@settings_options(TlsFiles)
@json_option
@log_options
@click.pass_context
def command(context: click.Context, /, **_: Any) -> None:
    """Run a base station: collect bids each slot, and grant the best.

    On leaving it prints what the agents' counters add up to. With --tls-cert and --tls-key it
    speaks TLS; with --tls-ca as well, each agent needs a certificate for its name.

    The file of --config may hold any of these flags. SIGHUP reads it again, as well as
    --tokens and changed handlers or models. SIGTERM sends the agents
    to their next station, and stops once the running calls are answered.
    """
    from whittle_common.program.independence import warn_of_dependence
    from whittle_common.program.process import Hangups, exit_quietly_on_termination, run_loop

    exit_quietly_on_termination()
    hangups = Hangups()
    set_up_logging(context.params["log_level"], context.params["log_json"])
    plan = _plan(context)
    set_up_logging(plan.options["log_level"], plan.options["log_json"])
    warn_of_dependence(plan.scenario)
    summary = run_loop(_serve(context, plan, hangups))
    line = (
        "{slots:,} slots, {grants:,} grants, {completed:,} of {tasks:,} tasks completed, "
        "{energy_saved_j:,.3f} J saved"
    )
    click.echo(json.dumps(summary) if plan.options["as_json"] else line.format(**summary))


def _plan(context: click.Context) -> Plan:
    from bs_server.workers.choice import suitable_servers

    config = Config(context, ServerSettings, TlsFiles)
    settings, tls = take(ServerSettings(), config.options), take(TlsFiles(), config.options)
    # Whoever offloads real work cares for deadlines first, unless they say otherwise.
    defaults: dict[str, Any] = {"policy": "finish"} if settings.has_work else {}
    # Once: by a reload, the workers themselves have taken the memory that was free.
    if "servers" not in context.meta:
        context.meta["servers"] = suitable_servers(settings)
    defaults["servers"] = context.meta["servers"]
    scenario = config.scenario(**defaults)
    settings.warn_of_ignored(config.named)
    scenario.warn_of_ignored(config.named)
    return Plan(scenario, settings, tls, config.options, config.overridden)


async def _serve(context: click.Context, plan: Plan, hangups: "Hangups") -> dict[str, Any]:
    from bs_server.server import base_station
    from whittle_common.program.process import on_termination
    from whittle_common.protocol.summary import outcome_summary

    settings = plan.settings
    async with base_station(plan.scenario, settings, plan.tls) as server:
        on_termination(server.terminate)
        station, pace = server.station, settings.pace
        clock = "the virtual clock" if pace is None else f"{pace:g} s a slot"
        terms = (station.auction.servers, station.rules.policy, clock)
        log.info("listening on %s: %d servers, %s, %s", server.address, *terms)
        if server.metrics is not None:
            log.info("live page and metrics on http://%s/", server.metrics)
        if pace is None and settings.expect is None:
            log.warning("with neither --pace nor --expect, slots start with the first agent")
        reloader = Reloader(context.params["config"], plan, lambda: _plan(context), server)
        hangups.pass_to(reloader.reload)
        await server.service.ended
    cell = {"servers": station.auction.servers, "policy": station.rules.policy}
    outcome = outcome_summary(station.roster.totals(), station.grants)
    return {**cell, "slots": station.tally.slots, **outcome}


def main() -> None:
    run_command(command)
