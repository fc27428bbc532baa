"""Released and present programs work in one cell."""

import json
from functools import partial
from pathlib import Path

import pytest

from tests.promises.records import assert_kept, stored
from tests.promises.surface import SERVER
from tests.support import ROOT, Server, write
from whittle_edge import simulate


def test_the_release_runs_its_own_code_even_from_within_the_checkout(release):
    code = "import bs_server, user_agent, whittle_edge\n"
    code += "for package in bs_server, user_agent, whittle_edge: print(package.__file__)"
    files = release.run("-c", code, cwd=ROOT).splitlines()
    assert {Path(file).parents[1] for file in files} == {release.folder}


# One sends the state of its tasks beside the bids, and the other reads the clearing prices.
@pytest.mark.parametrize("policy", ["stlw", "priced"])
@pytest.mark.parametrize("released", ["agent", "server"])
def test_a_cell_with_a_released_peer_gives_the_simulators_result(
    release, processes, released, policy
):
    start = dict.fromkeys(("agent", "server"), partial(processes.start, "python"))
    start[released] = partial(release.start, processes)
    cell = ("--expect", 8, "--servers", 3, "--slots", 40, "--policy", policy, "--json")
    server = start["server"](*SERVER, *cell, kind=Server).ready()
    users = ("--id", "user", "--count", 8, "--per-stream", 3, "--learner", "bayes")
    agent = start["agent"]("-m", "user_agent", "--server", server.address, *users)
    assert (server.wait(), agent.wait()) == (0, 0), server.log + agent.log

    expected = simulate(users=8, servers=3, slots=40, policy=policy, learner="bayes").summary
    printed = [path[1:] for path in stored("json")["bs-server"] if path != "."]
    assert_kept({key: expected[key] for key in printed}, json.loads(server.output))


def test_users_that_roam_are_served_by_released_stations(release, processes, tmp_path):
    stations = [release.start(processes, *SERVER, "--pace", 0.1, kind=Server) for _ in range(2)]
    lines = [f"{100 * n},0,{station.ready().address}\n" for n, station in enumerate(stations)]
    sites = write(tmp_path / "sites.csv", "x_m,y_m,address\n" + "".join(lines))
    walk = write(tmp_path / "walk.csv", "time,x_m,y_m\n0,0,0\n40,100,0\n9999,100,0\n")
    agent = processes.start("user-agent", "--sites", sites, "--movement", walk)
    agent.says("tells no prices")
    for station in stations:
        station.reaches("grants_total", 1)
