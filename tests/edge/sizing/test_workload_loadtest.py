"""`loadtest --workload`, with real stations, links and agents."""

import os

import pytest

from tests.support import execute, free_port, json_of, write
from whittle_edge.sizing.workload import Workload, write_workload

CAMERAS = {"name": "camera", "count": 3, "per_second": 4, "deadline_ms": 20_000}
CAMERAS |= {"arrivals": "periodic"}
EMULATED = CAMERAS | {"call_ms": [0, 20]}


@pytest.fixture
def site(tmp_path):
    def written(*kinds, **keys):
        workload = Workload(devices=kinds, **{"seconds": 1, "warm_up_s": 0.25} | keys)
        write_workload(workload, tmp_path / "site.toml")
        return "loadtest", "--workload", tmp_path / "site.toml"

    return written


def test_real_and_emulated_handlers_cross_the_link_and_every_offer_is_accounted_for(site, tmp_path):
    work = write(
        tmp_path / "work.py",
        "from whittle_edge import handler\n"
        "@handler('halve', on_device=False)\n"
        "def halve(number):\n    assert number % 2 == 0, 'it is odd'\n    return number // 2\n"
        "def even(number): return 2 * number\ndef odd(): return 1\n",
    )
    real = CAMERAS | {"count": 1, "handler": "halve"}
    command = site(
        EMULATED | {"item_bytes": 20_000},
        real | {"name": "good", "items": f"{work}:even"},
        real | {"name": "bad", "items": f"{work}:odd"},
        handlers=work,
        link={"round_trip_ms": 60, "uplink_mbps": 20},
    )
    figures = json_of(*command, "--processes", 2)
    kinds = [(kind["offers"], kind["on_time_ratio"]) for kind in figures["kinds"]]
    assert kinds == [(12, 1), (4, 1), (4, 0)]
    assert figures["misses"] == {"error": 4} and figures["worst_device"]["name"] == "bad-0"
    assert figures["kinds"][0]["latency_p50_ms"] >= 59 + 8 + 20
    assert figures["link"]["uplink_mbps"] > 0 and figures["edge"]["calls"] > 0
    assert figures["generator"]["processes"] == 2 and figures["bound"] is None


def test_a_given_station_serves_the_emulated_handlers_and_shows_its_use(site, processes):
    command = site(EMULATED)
    env = os.environ | {"WHITTLE_EDGE_WORKLOAD": str(command[-1])}
    station = processes.server(
        "--handlers", "whittle_edge.sizing.handlers", "--servers", 2, env=env
    )
    metrics = station.page.removeprefix("http://").rstrip("/")
    figures = json_of(*command, "--server", station.address, "--metrics", metrics)
    assert (figures["on_time_ratio"], figures["servers"]) == (1, 2)
    assert figures["edge"]["utilisation"] > 0 and figures["edge"]["mean_batch"] >= 1


def test_it_says_so_when_the_generator_is_the_limit(site):
    # No process makes an offer within a tenth of this deadline.
    done = execute("whittle-edge", *site(EMULATED | {"deadline_ms": 0.01}))
    assert "the load generator was itself the limit" in done.stderr
    assert done.returncode == 0 and "WAS THE LIMIT" in done.stdout


def test_a_station_that_is_away_is_an_error_and_not_a_result(site):
    flags = ("--server", f":{free_port()}", "--timeout", 0.2)
    done = execute("whittle-edge", *site(EMULATED), *flags)
    assert done.returncode == 1 and "could not reach the edge" in done.stderr


def test_flags_of_the_other_kind_of_load_are_refused(site):
    for flags, message in (
        ((*site(EMULATED), "--users", 5), "--users is for modelled users"),
        (("loadtest", "--seconds", 5), "--seconds needs --workload"),
    ):
        done = execute("whittle-edge", *flags)
        assert done.returncode == 2 and message in done.stderr


@pytest.mark.slow
def test_a_thousand_agents_join_and_have_their_answers(site):
    kind = EMULATED | {"count": 1000, "per_second": 0.2, "call_ms": [0, 1]}
    figures = json_of(*site(kind, seconds=5), "--timeout", 120)
    assert (figures["offers"], figures["on_time_ratio"]) == (1000, 1)


def test_stages_and_weights_run_on_two_stations(site):
    staged = EMULATED | {"count": 8, "then": [{"call_ms": [0, 5], "burst": 2}]}
    figures = json_of(*site(staged, servers=[1, 2], weights="camera-0=5"))
    assert (figures["on_time_ratio"], figures["servers"]) == (1, 3)
    assert figures["latency_p50_ms"] >= 25
    assert len(figures["edge"]["utilisation_by_station"]) == 2
