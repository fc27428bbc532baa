"""What the compose files must hold to, as far as it can be seen without an engine."""

from pathlib import Path

import pytest
import yaml

from bs_server.cell.settings import ServerSettings
from bs_server.cli import command as server_command
from user_agent.cli import command as agent_command
from whittle_edge.cli import commands

ROOT = Path(__file__).parents[2]
BASE, TLS = (
    yaml.safe_load((ROOT / name).read_text())["services"]
    for name in ("docker-compose.yml", "docker-compose.tls.yml")
)


def test_ports_are_published_on_loopback_only():
    ports = [port for each in (*BASE.values(), *TLS.values()) for port in each.get("ports", ())]
    assert {port.partition(":")[0] for port in ports} == {"127.0.0.1"}


def test_agents_get_the_small_image_with_and_without_tls():
    small = {name for name, each in BASE.items() if each["build"].get("target") == "agent"}
    assert small == {"agent", "cameras", "travellers"}
    assert not {"build", "image"} & TLS["agent"].keys()


def test_only_its_workers_and_its_server_can_reach_the_dask_scheduler():
    scheduler = BASE["dask-scheduler"]
    neighbours = {
        name
        for name, service in BASE.items()
        if set(service.get("networks", ["default"])) & set(scheduler["networks"])
    }
    assert neighbours == {"dask-scheduler", "dask-worker", "offload-server"}
    assert "ports" not in scheduler


@pytest.mark.parametrize(
    ("service", "program"),
    [
        ("bs-server", server_command),
        ("offload-server", server_command),
        ("agent", agent_command),
        ("station-west", server_command),
        ("travellers", agent_command),
        ("radio-station", server_command),
        ("radio-link", commands.commands["link"]),
    ],
)
def test_a_service_is_given_only_variables_that_its_program_reads(service, program):
    variables = {*BASE[service]["environment"], *TLS.get(service, {}).get("environment", ())}
    assert variables <= {option.envvar for option in program.params}


def test_prometheus_looks_for_every_station_and_the_engine_waits_for_its_drain():
    stations = {name for name, each in BASE.items() if "bs-server" in each.get("command", [])[:1]}
    scraped = set()
    for file in ("prometheus.yml", "city.yml"):
        (job,) = yaml.safe_load((ROOT / "deploy/prometheus" / file).read_text())["scrape_configs"]
        scraped |= {target.partition(":")[0] for target in job["static_configs"][0]["targets"]}
        scraped |= {n.rstrip(".") for each in job.get("dns_sd_configs", ()) for n in each["names"]}
    assert scraped == stations
    for name in stations:
        # A call may run for as long as the time-out. Compose 1.29 takes only whole seconds.
        waits_s = int(BASE[name]["stop_grace_period"].removesuffix("s"))
        assert waits_s > ServerSettings().handler_timeout + 3
