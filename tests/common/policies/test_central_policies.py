"""Policies that look across users: run by the station if declared, and warned of if not."""

import warnings

import numpy as np
import pytest

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from tests.support import execute, write
from user_agent.fleet.fleet import Fleet
from whittle_common.program.independence import warn_of_dependence
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Counters, Decision, Hello, Reason, Refusal, Report
from whittle_common.readers.loading import load_world
from whittle_edge import NO_BID, InputError, Scenario, policy, run, simulate
from whittle_edge.simulation import simulator

SMALL = {"users": 14, "servers": 4, "slots": 30}
ACROSS = """
import numpy as np
from whittle_edge import NO_BID, policy

def undeclared(tasks):
    return np.where(tasks.subtasks_left > tasks.subtasks_left.mean(), -tasks.slack, NO_BID)

@policy("across", central=True)
class Across:
    def __init__(self, noise=0.0):
        self.noise, self.random, self.served = noise, np.random.default_rng(1), 0

    def __call__(self, t):
        self.served = self.served + t.last.granted + t.last.completed - 2 * t.last.missed
        worth = t.saving_mj * t.cpu_ghz + t.rate_bps / t.rate_bps.max() - self.served
        worth += self.noise * self.random.random(len(t.names)) * (1 + t.prices.sum() % 1)
        bids = np.full(len(worth), NO_BID)
        best = np.argsort(np.where(t.subtasks_left > 0, -worth, np.inf))[: t.servers - 1]
        bids[best] = worth[best]
        return bids
"""


@pytest.fixture
def file(tmp_path):
    return write(tmp_path / "mine.py", ACROSS)


def outcome(result):
    return {key: value for key, value in result.summary.items() if key != "policy"}


@pytest.mark.filterwarnings("error")
def test_live_equals_simulated_however_the_users_are_hosted(file, monkeypatch):
    cell = SMALL | {"policy": f"{file}:across", "params": "noise=3", "learner": "mle"}
    whole = simulate(**cell)
    live = run(**cell, processes=3, per_stream=2)
    assert live.summary == whole.summary != simulate(**cell | {"params": ""}).summary
    assert live.grants["user"].tolist() == whole.grants["user"].tolist()
    assert np.bincount(whole.grants["slot"]).max() == SMALL["servers"] - 1
    monkeypatch.setattr(simulator, "_FLEET_USERS", 5)
    assert simulate(**cell).summary == whole.summary


def test_declaring_a_policy_central_changes_nothing_in_one_process():
    def by_position(tasks):
        ranks = np.argsort(np.argsort(tasks.slack, kind="stable"))
        return np.where(ranks % 3 == 0, NO_BID, tasks.last.missed + tasks.queued - ranks)

    plain = simulate(policy=by_position, **SMALL)
    declared = simulate(policy=policy("by-position", central=True)(by_position), **SMALL)
    assert outcome(plain) == outcome(declared)


@pytest.mark.slow
def test_agents_of_a_deployment_need_no_file(file, processes):
    flags = ("--policy", f"{file}:across", "--params", "noise=3", "--servers", 4, "--slots", 30)
    server = processes.server("--expect", 14, *flags, "--json")
    assert processes.agent(server.address, "user", "--count", 14).wait() == server.wait() == 0
    expected = simulate(policy=f"{file}:across", params={"noise": 3}, **SMALL).summary
    assert f'"completed": {expected["completed"]}, ' in server.output
    assert f'"grants": {expected["grants"]}' in server.output


def test_a_command_warns_in_one_line_of_an_undeclared_policy(file):
    flags = ("--users", 4, "--slots", 3, "--processes", 2, "--policy", f"{file}:undeclared")
    done = execute("whittle-edge", "run", *flags)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 0
    assert line.startswith("warning: the policy 'mine.py:undeclared' looks across users")
    assert "central=True" in line


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "warned"),
    [
        ("return np.argsort(np.argsort(t.slack))", True),
        ("return t.saving_mj / t.saving_mj.max()", True),
        ("return RANDOM.random(len(t.names))", True),
        ("return np.arange(len(t.names)) == t.slot % len(t.names)", True),
        ("CALLS.append(1); return t.saving_mj * len(CALLS) + t.prices.sum()", False),
        ("return np.float32([t.slack, t.saving_mj]).T @ np.float32([0.3, 0.7])", False),
        ("print('slot', file=open(__file__ + '.log', 'a')); return t.slack", False),
        ("return np.ones(100) * t.slack", False),
    ],
)
def test_only_a_dependence_on_hosting_is_warned_of_and_the_trial_leaves_no_trace(
    tmp_path, body, warned, capfd
):
    head = "import numpy as np\nRANDOM, CALLS = np.random.default_rng(0), []\n"
    file = write(tmp_path / "mine.py", f"{head}def bid(t):\n    print('hello'); {body}\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_dependence(Scenario(policy=f"{file}:bid"))
    assert len(caught) == warned
    assert (list(tmp_path.iterdir()), *capfd.readouterr()) == ([file], "", "")


def station_of(scenario, pace=1.0):
    station = Station(scenario, ServerSettings(pace=pace), epoch=1)
    station.start_if_complete(0.0)
    return station


@pytest.mark.parametrize(
    ("traits", "words"),
    [({}, "too old"), ({"standing": True, "heeds_params": True}, "no application's real work")],
)
def test_a_stream_that_cannot_follow_a_central_policy_is_told_why(file, traits, words):
    station = station_of(Scenario(policy=f"{file}:across"))
    station.receive("link", Hello(["a"], b"12345678", Counters(), **traits), 0.0)
    ((_, refusal),) = station.take_outgoing()
    assert isinstance(refusal, Refusal)
    assert (refusal.reason, words in refusal.text) == (Reason.UNSUITED, True)


def one_slot(scenario, spoil, pace=1.0):
    """Who is granted, of an honest user and of one whose state is spoilt on its way."""
    station = Station(scenario, ServerSettings(pace=pace, expect=2), epoch=1)
    fleet = Fleet(load_world(scenario))
    reports = fleet.offers(np.zeros(0)).split([0, 1, 2])
    spoil(reports[1].state)
    for name, offers in zip(fleet.names, reports, strict=True):
        station.receive(name, Hello([name], name.encode() * 2, Counters(), heeds_params=True), 0.0)
        station.receive(name, codec.decode_upward(codec.encode_upward(Report(1, 0, offers))), 0.0)
    station.advance(1.0)
    decisions = [each for _, each in station.take_outgoing() if isinstance(each, Decision)]
    return [bool(each.granted[0]) for each in decisions], dict(station.auction.rejected)


@policy("by-table", central=True)
def by_table(tasks):
    return -np.arange(11.0)[tasks.slots_left]


PAIR = Scenario(users=2, servers=2, arrival_probability=1, policy=by_table)


@pytest.mark.parametrize(
    "spoil",
    [
        dict.clear,
        lambda state: state.pop("speedup"),
        lambda state: state.update(speedup=np.zeros(1)),
        lambda state: state.update(slots_left=np.array([1.5])),
        lambda state: state.update(subtasks_left=np.zeros(1)),
        lambda state: state.update(saving_mj=np.array([np.nan])),
        lambda state: state.update(rate_bps=np.ones(2)),
    ],
)
def test_an_impossible_state_costs_only_its_own_user(spoil):
    assert one_slot(PAIR, spoil) == ([True, False], {Reason.IMPOSSIBLE_STATE: 1})


def test_a_policy_that_raises_costs_a_slot_on_the_wall_clock_and_ends_a_virtual_run():
    def far_off(state):
        state["slots_left"] = np.array([1e6])

    assert one_slot(PAIR, far_off) == ([False, False], {Reason.POLICY_FAILED: 1})
    with pytest.raises(InputError, match="'by-table' raised IndexError at test_central"):
        one_slot(PAIR, far_off, pace=None)
