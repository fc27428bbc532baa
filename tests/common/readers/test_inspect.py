"""`inspect` says what a file holds, and the command that it prints runs."""

import gzip
import json
import shlex

import pytest
from click.testing import CliRunner

from tests.support import execute
from whittle_common.base.errors import InputError
from whittle_edge.cli import commands


def invoke(*words):
    return CliRunner().invoke(commands, list(words), catch_exceptions=False).stdout


def rows(line, count=12):
    return "".join(line(n) + "\n" for n in range(count))


REQUESTS = "RequestID,TIMESTAMP,Prompt Tokens\n" + rows(
    lambda n: f"{n},2023-11-16 18:17:{2 * n:02}.5,{900 + 37 * n}"
)
CASES = {
    "requests": (REQUESTS, "tasks", {"arrival": 2, "subtasks": 3}),
    "a relative deadline": (
        "Name,GenerationTime,TaskSize,CyclesPerBit,DDL,SrcName\n"
        + rows(lambda n: f"t{n},{n * 9},{20 + n},800,{30 - n % 3},n{n % 3}"),
        "tasks",
        {"arrival": 2, "subtasks": 3, "duration": 5, "user": 6},
    ),
    "no header, and a bad row": (
        rows(lambda n: f"j{n},{3 + n % 4},{100 + 3 * n},{(108 + 3 * n + n % 2) * (n != 5)}"),
        "tasks",
        {"subtasks": 2, "arrival": 3, "deadline": 4},
    ),
    "no header, and no order": (
        rows(lambda n: f"M{n},{1 + n * 5 % 7},1,{900 + n * 70 % 130},{909 + n * 70 % 130 + n}"),
        "tasks",
        {"subtasks": 2, "arrival": 4, "deadline": 5},
    ),
    "a length for a size": (
        "start,duration\n" + rows(lambda n: f"{n}.5,{1 + n % 3}"),
        "tasks",
        {"arrival": 1, "duration, subtasks": 2},
    ),
    "awkward headings": (
        "Start's $(time);Size, in bytes\n" + rows(lambda n: f"{n},5;{n + 1}00"),
        "tasks",
        {"arrival": 1, "subtasks": 2},
    ),
    "json in unix milliseconds": (
        rows(lambda n: json.dumps({"ts": 1700000000000 + 400 * n, "input_length": 50 + n})),
        "tasks",
        {"arrival": 1, "subtasks": 2},
    ),
    "a link": ("t,dl_snr,ul_snr\n0,1,20\n1,2,25\n", "channel", {"time": 1, "snr_db": 3}),
    "a path loss": ("time,pl\n0,135\n1,138\n", "channel", {"time": 1, "path_loss_db": 2}),
    "two bare columns": ("0 2.5\n1 3\n", "channel", {"time": 1, "rate_bps": 2}),
    "mahimahi": ("1\n5\n900\n", "channel", {}),
    "devices": ("user,cpu_ghz\na,1\nb,0.5\n", "devices", {"user": 1, "cpu_ghz": 2}),
    "sites": (
        "site,lat,lng\na,1,2\nb,1,2.01\n",
        "sites",
        {"site": 1, "latitude": 2, "longitude": 3},
    ),
    "a walk without times": (
        "Latitude,Longitude\n" + rows(lambda n: f"48.1{n:03},11.5", 30),
        "movement",
        {"latitude": 1, "longitude": 2},
    ),
    "scattered users": (
        "Latitude,Longitude\n" + rows(lambda n: f"48.1{n * 13 % 30:03},11.5", 30),
        "devices",
        {"latitude": 1, "longitude": 2},
    ),
    "a walk": ("time,x,y\n0,0,0\n9,10,10\n", "movement", {"time": 1, "x_m": 2, "y_m": 3}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_columns_are_found_and_the_printed_command_runs(saved, case):
    text, kind, columns = CASES[case]
    facts = json.loads(invoke("inspect", saved(text, "my file's name"), "--json"))
    assert facts["kind"] == kind
    assert {c["read_as"]: c["number"] for c in facts["columns"] if c["read_as"]} == columns
    summary = json.loads(invoke(*shlex.split(facts["command"])[1:], "--json"))
    if kind == "tasks":
        assert (summary["tasks"], summary["slots"]) == (facts["rows"], facts["slots"])
        assert facts["rows"] + facts["skipped_rows"] == 12


def test_it_prints_the_format_the_rows_the_span_and_the_units(saved):
    text = "arrival_ms,duration,subtasks\n0,2,4\n598000,2,6\n"
    path = saved(gzip.compress(text.encode()))
    words = " ".join(invoke("inspect", path, "--slot-seconds", "2").split())
    for part in (
        "commas, in gzip",
        "Rows 2",
        "10 minutes, or 300 slots",
        "0 to 598000 arrival (ms)",
    ):
        assert part in words
    assert "--slot-seconds 2" in words


def test_seconds_that_are_only_assumed_are_pointed_out(saved):
    assert "--unit arrival=ms" in invoke("inspect", saved("ts,size\n0,4\n1500,6\n"))
    assert "--unit" not in invoke("inspect", saved("ts (s),size\n0,4\n1500,6\n"))


def test_a_terminal_that_lacks_a_names_letters_shows_them_escaped(saved, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    done = execute("whittle-edge", "inspect", saved("user,cpu_ghz\nZoë,1\n"))
    assert (done.returncode, "Zo\\xeb" in done.stdout) == (0, True)


def test_a_bare_rate_gets_its_likely_unit(saved):
    assert "--unit rate_bps=Mbit/s" in invoke("inspect", saved("time,throughput\n0,41.5\n1,38\n"))


def test_what_the_user_says_beats_a_guess(saved):
    words = ("--map", "subtasks=RequestID", "--duration", "9", "--json")
    settings = json.loads(invoke("inspect", saved(REQUESTS), *words))["settings"]
    assert settings["map"] == {"arrival": "TIMESTAMP", "subtasks": "RequestID"}
    assert settings["duration"] == 9
    assert "--movement" in invoke("inspect", saved("lat,lon\n1,2\n1,2\n"), "--as", "movement")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("arrival,subtasks\n01/02/2024,1\n02/02/2024,1\n", "--date-order"),
        ("colour,shape\nred,round\n", "cannot tell .* --as tasks"),
    ],
)
def test_a_file_that_would_not_run_is_an_error_that_says_why(saved, text, message):
    with pytest.raises(InputError, match=message):
        invoke("inspect", saved(text))
