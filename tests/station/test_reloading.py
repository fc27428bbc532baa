"""--config with every flag, and SIGHUP."""

import asyncio
import json
import signal

import numpy as np
import pytest

import bs_server.cli
import user_agent.cli
from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from tests.agent.application import models
from tests.station.rpc.raw import RawAgent
from tests.support import ROOT, Server, fetch, wait_for, write
from user_agent.connection.session import AgentSession
from user_agent.fleet.fleet import Fleet
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.program.config_file import Config
from whittle_common.program.tls import TlsFiles
from whittle_common.protocol.messages import Counters, Decision, Hello, Offers, Report, Welcome
from whittle_common.readers.loading import load_world
from whittle_edge import Agent

PLACES = 'listen = "127.0.0.1:0"\nmetrics = "127.0.0.1:0"\n'


def config(command, path, *flags):
    context = command.make_context("it", ["--config", str(path), *flags], obj={})
    return Config(
        context, *([ServerSettings] if command is bs_server.cli.command else []), TlsFiles
    )


@pytest.mark.parametrize("command", [bs_server.cli.command, user_agent.cli.command], ids=str)
def test_no_flag_is_unknown_in_a_file(command, tmp_path):
    for flag in command.params:
        key = flag.opts[0].removeprefix("--")
        if key not in ("config", "version"):
            try:
                config(command, write(tmp_path / "c.toml", f"{key} = true")).scenario()
            except InputError as error:
                assert "unknown setting" not in str(error)


def test_an_agents_flags_come_from_the_file_unless_they_are_given(tmp_path, monkeypatch):
    text = 'server = ["a:1", "b:2"]\nid = 7\ncount = 3\nper-stream = 2\nno_counters = true\n'
    text += 'tls_ca = "keys/ca.pem"\nlearner = "mle"\nlog_level = "DEBUG"\n'
    monkeypatch.setenv("WHITTLE_EDGE_PER_STREAM", "5")
    read = config(user_agent.cli.command, write(tmp_path / "c.toml", text), "--count", "9")
    names = ("server", "name", "count", "per_stream", "no_counters", "tls_ca", "log_level")
    expected = ["a:1,b:2", "7", 9, 5, True, str(tmp_path / "keys" / "ca.pem"), "debug"]
    assert [read.options[name] for name in names] == expected
    assert (read.scenario().learner, read.overridden) == ("mle", ["count", "per_stream"])


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("count = 2.5", "count: '2.5' is not a valid integer"),
        ("count = [1, 2]", "count takes one value"),
        ('sever = "a:1"', "unknown setting 'sever'; did you mean 'server'"),
        ("pace = 1", "unknown setting 'pace'"),
        ('log_json = "often"', "log_json: 'often' is not a valid boolean"),
    ],
)
def test_a_wrong_value_is_named_with_its_file(tmp_path, line, complaint):
    with pytest.raises(InputError, match=f"c.toml: {complaint}"):
        config(user_agent.cli.command, write(tmp_path / "c.toml", line))


class Cell:
    """A station on a hand-driven clock, with an agent that adapts and one that does not."""

    def __init__(self, **scenario):
        self.scenario = Scenario(servers=1, policy="edf", **scenario)
        self.station = Station(self.scenario, ServerSettings(pace=1), epoch=9)
        self.station.start_if_complete(0)
        for name in ("new", "old"):
            hello = Hello([name], name.encode() * 4, Counters(), adapts=name == "new")
            self.station.receive(name, hello, 0)
        self.station.take_outgoing()

    def change(self, pace=1, **changes):
        self.scenario = self.scenario.replace(**changes)
        self.station.check_change(self.scenario)
        self.station.change(self.scenario, ServerSettings(pace=pace), self.station.opened_at)

    def slot(self):
        """Both bid, the new agent higher. Returns what each was told."""
        station, told = self.station, {"new": [], "old": []}
        for bid, (name, member) in zip((2.0, 1.0), station.roster.members.items(), strict=True):
            offers = Offers(np.ones(1, bool), np.array([bid]))
            station.receive(name, Report(member.epoch, station.slot, offers), station.opened_at)
        station.advance(station.due)
        for name, message in station.take_outgoing():
            told[name].append(message)
        return told


def test_new_rules_begin_with_a_slot_and_look_like_a_restart_to_an_agent_that_cannot_adapt():
    cell = Cell()
    cell.change(policy="stlw", pace=3)
    told = cell.slot()
    (welcome, decision), (last, fresh) = told["new"], told["old"]
    # The bids were made under edf, and stlw would have set them aside for lacking a slack.
    assert decision.granted[0]
    assert (welcome.epoch, welcome.rules.policy, decision.pace_s) == (9, "stlw", 3)
    assert (last.epoch, fresh.slot, fresh.rules.policy, fresh.pace_s) == (9, 1, "stlw", 3)
    assert fresh.epoch != 9
    assert (cell.station.due, len(decision.prices)) == (4, 0)


def test_more_servers_disturb_no_agent_that_cannot_adapt():
    cell = Cell()
    cell.change(servers=2)
    told = cell.slot()
    assert [type(message) for message in told["new"]] == [Welcome, Decision]
    assert [(message.epoch, message.granted[0]) for message in told["old"]] == [(9, True)]


COUNTING = """
import numpy as np
from whittle_edge import policy

@policy("counting", central=True)
class Counting:
    calls = 0

    def __call__(self, tasks):
        self.calls += 1
        return np.full(len(tasks.names), 100.0 * self.calls + tasks.servers)
"""


def test_a_central_policy_keeps_its_state_when_only_the_servers_change(tmp_path):
    policy = f"{write(tmp_path / 'counting.py', COUNTING)}:counting"
    scenario = Scenario(users=1, servers=1, arrival_probability=1, policy=policy)
    settings, bids = ServerSettings(pace=1, expect=1), []
    station, fleet = Station(scenario, settings, epoch=9), Fleet(load_world(scenario))
    station.on_close = lambda slot, layout, offers, granted: bids.extend(offers.bids)
    station.receive("a", AgentSession(fleet, 1, b"secret-token", 0).hello(0), 0)
    for change in ({}, {"servers": 2}, {}, {"alpha": 0.25}, {}):
        station.change(scenario := scenario.replace(**change), settings, station.opened_at)
        station.receive("a", Report(9, station.slot, fleet.offers(np.zeros(0))), station.opened_at)
        station.advance(station.due)
    assert bids == [101, 202, 302, 402, 102]


def test_agents_hear_of_a_handler_that_a_reload_has_added():
    cell = Cell()
    cell.station.handlers["new"] = None
    told = cell.slot()
    assert told["new"][0].handlers == ("new",)
    assert [type(message) for message in told["old"]] == [Decision]


def test_a_cap_that_is_moved_remembers_and_one_that_is_lifted_is_gone():
    cell = Cell(max_share=0.9)
    for _ in range(10):
        cell.slot()
    won = []
    for share in (0.1, 1):
        cell.change(max_share=share)
        cell.slot()
        won.append(bool(cell.slot()["new"][-1].granted[0]))
    assert won == [False, True]


def test_rules_that_a_connected_agent_cannot_follow_are_refused():
    with pytest.raises(InputError, match="would have to leave"):
        Cell().change(params="weight=2")


def reload(server, path, text):
    """Returns the log's line on it."""
    said = len(server.log)
    write(path, PLACES + text)
    server.send_signal(signal.SIGHUP)
    lines = lambda: server.log[said:].splitlines()  # noqa: E731
    return wait_for(lambda: next((s for s in lines() if "again:" in s or "ERROR" in s), None))


def state(server):
    found = json.loads(fetch(server.page + "state.json"))
    return found["servers"], found["policy"], found["pace_s"]


def test_sighup_changes_a_running_cell_and_a_bad_file_changes_nothing(processes, tmp_path):
    path = write(tmp_path / "cell.toml", PLACES + "servers = 0\npace = 0.2\nalpha = 1\n")
    server = processes.start("bs-server", "--config", path, "--alpha", 2, kind=Server).ready()
    own = write(tmp_path / "agent.toml", f'server = "{server.address}"\nid = "a"\ncount = 6\n')
    agent = processes.start("user-agent", "--config", own)
    server.holds(6)

    good = 'servers = 3\npace = 0.1\npolicy = "stlw"\nmax_share = 0.5\nalpha = 3\n'
    assert "servers 0 -> 3, policy whittle -> stlw" in reload(server, path, good)
    server.says("flags or variables override its alpha")
    server.reaches("grants_total", 10)
    assert state(server) == (3, "stlw", 0.1)
    agent.says("changed its rules, policy stlw")

    for text, complaint in [
        ("servers = 5\npace = ", "line 4"),
        ("servers = 5\npace = -1", "pace must be"),
        ('servers = 5\npace = 1\npolicy = "wittle"', "did you mean 'whittle'"),
        ("servers = 5\npace = 1\nseed = 4", "seed needs a restart"),
        ("servers = 5", "wall clock needs a restart"),
    ]:
        line = reload(server, path, text)
        assert "nothing has changed" in line and complaint in line
    server.runs(2)
    assert (state(server), server.metrics()["config_reload_failed"]) == ((3, "stlw", 0.1), 1)
    assert "no change" in reload(server, path, good)
    figures = server.metrics()
    assert (figures["config_reload_failed"], figures["servers_ready"]) == (0, 3)
    assert (agent.log.count("joined"), "no link" in agent.log) == (1, False)


def test_sighup_without_a_file_is_survived(processes):
    server = processes.server("--pace", 0.1)
    with RawAgent(server.address) as agent:
        agent.join("a")
        server.send_signal(signal.SIGHUP)
        server.says("no --config")
        assert agent.decision().pace_s == 0.1


async def test_sighup_resizes_the_workers_under_real_work(processes, tmp_path):
    work = f'handlers = "{models.__name__}"\n'
    path = write(tmp_path / "cell.toml", PLACES + work + "servers = 1\n")
    server = processes.start("bs-server", "--config", path, kind=Server, cwd=ROOT).ready()
    async with Agent(server.address, id="phone") as agent:

        async def naps_while(condition):
            napping = asyncio.create_task(agent.submit("nap", [0.3] * 4, deadline_s=120))
            await asyncio.to_thread(wait_for, lambda: condition(server.metrics()))
            assert (await napping).on_time

        def change(text):
            return asyncio.to_thread(reload, server, path, work + text)

        await change('servers = 2\npolicy = "whittle"\npace = 0.2')
        await asyncio.to_thread(server.reaches, "servers_ready", 2)
        await naps_while(lambda figures: figures["servers_busy"] == 2)
        assert "lower --servers" in await change("servers = 100000")
        assert "stlw needs a restart" in await change('servers = 1\npolicy = "stlw"')
        assert server.metrics()["servers_ready"] == 2
        await change("servers = 1")
        await naps_while(lambda figures: figures["servers_ready"] == figures["servers_busy"] == 1)
    assert server.log.count("'phone' joined") == 1
