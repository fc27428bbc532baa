"""Real stations, and agents that go from one to the next."""

import re

import pytest

from tests.agent.roaming.places import assert_same_run
from tests.support import execute, fetch, free_port, wait_for, write
from whittle_edge import run, simulate

TOWN = {"hex_sites": 3, "movement": "waypoint", "speed_mps": (30, 90), "site_spacing_m": 200}
TOWN |= {"users": 9, "servers": 1, "slots": 25}
CENTRAL = """
from whittle_edge import policy

@policy("all", central=True)
def bid(tasks):
    return tasks.subtasks_left / (1.0 + tasks.subtasks_left.sum()) + len(tasks.names)
"""


@pytest.mark.parametrize(
    "settings",
    [
        {"handover": "priced", "policy": "finish", "learner": "bayes", "max_share": 0.1},
        pytest.param(
            {"band_hz": 2e5, "battery_j": (0.05, 0.2), "cloud_price_mj": 3, "policy": "priced"},
            marks=pytest.mark.slow,
        ),
        pytest.param({"policy": "stlw", "handover_ms": 1000}, marks=pytest.mark.slow),
        pytest.param(
            {"handover": "hysteresis", "hex_sites": 7, "users": 40, "policy": "priced"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_run_equals_simulate_grant_for_grant(settings):
    live = run(**TOWN | settings, processes=2)
    assert_same_run(live, simulate(**TOWN | settings))
    assert live.summary["handovers"] > 20


@pytest.mark.slow
def test_a_central_policy_sees_the_same_users_live_and_simulated(tmp_path):
    town = TOWN | {"policy": f"{write(tmp_path / 'all.py', CENTRAL)}:bid", "handover": "priced"}
    assert_same_run(run(**town), simulate(**town))


def sites_file(tmp_path, *addresses):
    lines = "".join(f"{100 * number},0,{address}\n" for number, address in enumerate(addresses))
    return write(tmp_path / "sites.csv", "x_m,y_m,address\n" + lines)


@pytest.mark.slow
def test_a_deployed_agent_moves_to_a_neighbour_when_its_station_dies(processes, tmp_path):
    ports, paced = [free_port(), 0, 0], ("--pace", 0.1, "--policy", "edf")
    own, neighbour, far = (processes.server(*paced, port=port) for port in ports)
    agent = processes.start(
        *(
            "user-agent",
            "--sites",
            sites_file(tmp_path, own.address, neighbour.address, far.address),
        ),
        *("--devices", write(tmp_path / "users.csv", "user,x_m,y_m\na,10,0\nb,190,0\n")),
        *("--metrics", "127.0.0.1:0"),
    )
    page = agent.says(r"metrics on (\S+)")[1]
    own.reaches("grants_total", 3)
    own.kill()
    neighbour.holds(1)
    neighbour.reaches("grants_total", 3)
    assert far.metrics()["agents_connected"] == 1
    wait_for(lambda: f'attending{{station="{neighbour.address}"}} 1.0' in fetch(page))
    assert f'attending{{station="{own.address}"}} 0.0' in fetch(page)
    agent.says(f"the station at {own.address} is down")
    processes.server(*paced, port=ports[0]).holds(1)
    neighbour.holds(0)
    agent.terminate()
    assert agent.wait() == 0 and "Traceback" not in agent.log


@pytest.mark.parametrize(
    ("addresses", "flags", "complaint"),
    [
        (["127.0.0.1:1", "127.0.0.1:1"], [], "are both at 127.0.0.1:1"),
        (["127.0.0.1:1", ""], [], "the address of 'site-1' must be HOST:PORT"),
        (["127.0.0.1:1"], ["--server", "127.0.0.1:2"], "keep one"),
        (["1 High Street"], [], "needs --sites with the column address"),
    ],
)
def test_a_mistaken_sites_file_is_refused(addresses, flags, complaint, tmp_path):
    sites = sites_file(tmp_path, *addresses)
    done = execute("user-agent", "--sites", sites, "--movement", "waypoint", *flags, timeout=60)
    assert done.returncode == 2 and re.search(complaint, done.stderr)
