"""Released and present programs work in one cell."""

import json
import signal
from pathlib import Path

import pytest

from harness.released import LATEST, PRESENT
from tests.promises.random_scenarios import PLUGINS
from tests.promises.records import assert_kept, stored
from tests.promises.surface import SERVER
from tests.support import ROOT, Server, wait_for, write
from whittle_edge import simulate

PLACES = 'listen = "127.0.0.1:0"\nmetrics = "127.0.0.1:0"\nservers = 45\n'


def test_the_release_runs_its_own_code_even_from_within_the_checkout(release):
    shared = "common" if release.version == "0.1.0" else "whittle_common"
    packages = f"bs_server, user_agent, whittle_edge, {shared}"
    code = f"import {packages}\nfor package in {packages}: print(package.__file__)"
    files = release.run("-c", code, cwd=ROOT).splitlines()
    assert [Path(file).is_relative_to(release.folder) for file in files] == [True] * 4


# One sends the state of its tasks beside the bids, and the other reads the clearing prices.
@pytest.mark.parametrize("policy", [pytest.param("stlw", marks=pytest.mark.slow), "priced"])
@pytest.mark.parametrize("released", ["agent", "server"])
def test_a_cell_with_a_released_peer_gives_the_simulators_result(
    release, processes, released, policy
):
    code = {"agent": PRESENT, "server": PRESENT, released: release}
    cell = ("--expect", 8, "--servers", 3, "--slots", 40, "--policy", policy, "--json")
    server = code["server"].start(processes, *SERVER, *cell, kind=Server).ready()
    users = ("--id", "user", "--count", 8, "--per-stream", 3, "--learner", "bayes")
    agent = code["agent"].start(processes, "-m", "user_agent", "--server", server.address, *users)
    assert (server.wait(), agent.wait()) == (0, 0), server.log + agent.log

    expected = simulate(users=8, servers=3, slots=40, policy=policy, learner="bayes").summary
    printed = [path[1:] for path in stored(release.version, "json")["bs-server"] if path != "."]
    assert_kept({key: expected[key] for key in printed}, json.loads(server.output))


@pytest.mark.parametrize("released", ["agent", "server"])
def test_a_central_policy_on_a_band_runs_with_a_released_peer(releases, processes, released):
    code = {"agent": PRESENT, "server": PRESENT, released: releases(LATEST)}
    policy = f"{PLUGINS}:above_average"
    cell = ("--expect", 6, "--servers", 2, "--slots", 30, "--band-hz", 5e4, "--json")
    server = (
        code["server"].start(processes, *SERVER, *cell, "--policy", policy, kind=Server).ready()
    )
    users = ("--id", "user", "--count", 6, "--battery-j", "0.01,0.1", "--cloud-price-mj", 3)
    agent = code["agent"].start(processes, "-m", "user_agent", "--server", server.address, *users)
    assert (server.wait(), agent.wait()) == (0, 0), server.log + agent.log

    scarce = {"band_hz": 5e4, "battery_j": (0.01, 0.1), "cloud_price_mj": 3}
    expected = simulate(users=6, servers=2, slots=30, policy=policy, **scarce).summary
    figures = ("tasks", "completed", "grants", "reward")
    assert_kept({key: expected[key] for key in figures}, json.loads(server.output))


@pytest.mark.parametrize(
    ("agent", "station"),
    [
        ("present", "0.1.0"),
        pytest.param("present", "0.2.0", marks=pytest.mark.slow),
        pytest.param("0.2.0", "present", marks=pytest.mark.slow),
    ],
)
def test_users_roam_among_stations_of_another_version(
    releases, processes, tmp_path, agent, station
):
    roamer, code = (PRESENT if v == "present" else releases(v) for v in (agent, station))
    stations = [code.start(processes, *SERVER, "--pace", 0.1, kind=Server) for _ in range(2)]
    lines = [f"{100 * n},0,{station.ready().address}\n" for n, station in enumerate(stations)]
    sites = write(tmp_path / "sites.csv", "x_m,y_m,address\n" + "".join(lines))
    walk = write(tmp_path / "walk.csv", "time,x_m,y_m\n0,0,0\n40,100,0\n9999,100,0\n")
    agent = roamer.start(processes, "-m", "user_agent", "--sites", sites, "--movement", walk)
    if code.version == "0.1.0":
        agent.says("tells no prices")
    for station in stations:
        station.reaches("grants_total", 1)


@pytest.mark.slow
def test_a_released_agent_is_served_through_an_overload_and_a_change(release, processes, tmp_path):
    path = write(tmp_path / "cell.toml", PLACES + "pace = 0.002")
    server = processes.start("bs-server", "--config", path, kind=Server).ready()
    users = ("--server", server.address, "--id", "old", "--count", 60)
    agent = release.start(processes, "-m", "user_agent", *users)

    def is_served():
        """Alone it would complete none of these tasks."""
        done = server.metrics()["tasks_total:completed"]
        return wait_for(lambda: server.metrics()["tasks_total:completed"] > done + 50)

    server.says("overloaded")
    assert is_served()
    write(path, PLACES + 'pace = 0.15\npolicy = "stlw"')
    server.send_signal(signal.SIGHUP)
    agent.says("policy stlw")
    assert is_served()
    assert (server.metrics()["agents_connected"], "no link" in agent.log) == (60, False)
