"""One user's record, the log of who comes and goes, and an agent's own metrics."""

import json
import re

import numpy as np
import pytest
from selenium.webdriver.common.by import By

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from bs_server.monitoring.recent import Recent
from tests.agent.application import models
from tests.station.rpc.raw import RawAgent
from tests.support import ROOT, fetch, free_port, until, wait_for
from user_agent.connection.session import AgentSession
from user_agent.fleet.fleet import Fleet
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import Counters, Decision, Hello, Offers, Report
from whittle_common.readers.loading import load_world
from whittle_edge import Agent, simulate


def test_a_users_record_is_what_the_simulator_records_of_it():
    scenario = Scenario(users=5, servers=2, slots=90, policy="edf")
    station = Station(scenario, ServerSettings(expect=5), epoch=1)
    recent, session = (
        Recent(station),
        AgentSession(Fleet(load_world(scenario)), 2, b"secret-token", 0),
    )
    for stream in range(session.streams):
        station.receive(stream, session.hello(stream), 0)
    while not session.finished:
        for stream, message in station.take_outgoing():
            (session.decided if isinstance(message, Decision) else session.welcomed)(
                stream, message, 0
            )
        for stream, report in session.take_outgoing():
            station.receive(stream, report, 0)
        station.advance(0)

    result = simulate(scenario, record=True)
    columns = ("user", "arrival", "duration", "unfinished")
    tasks = list(zip(*(result.tasks[column] for column in columns), strict=True))
    for name, sharers in (("user-3", ("user-2", "user-3")), ("user-4", ("user-4",))):
        rows = recent.slots_of(name)["slots"]
        assert [row["slot"] for row in rows] == list(range(89, 29, -1))
        grants = zip(result.grants["slot"], result.grants["user"], strict=True)
        expected = {slot for slot, user in grants if user == name and slot >= 30}
        assert {row["slot"] for row in rows if row["grants"]} == expected != set()
        for row in rows:
            slot = row["slot"]
            ended = [u for user, a, d, u in tasks if user in sharers and a + d - 1 == slot]
            assert (row["completed"], row["missed"]) == (ended.count(0), np.count_nonzero(ended))
            slots_left = [a + d - slot for user, a, d, _ in tasks if user == name and a <= slot]
            assert row["bid"] in (None, -slots_left[-1])
            assert row["bid"] is not None or not row["grants"]


def test_the_largest_cell_keeps_fewer_slots_in_the_same_memory():
    station = Station(Scenario(servers=10), ServerSettings(expect=200_000), epoch=1)
    recent, users = Recent(station), 10_000
    for link in range(20):
        names = [f"{link}-{number}" for number in range(users)]
        station.receive(link, Hello(names, bytes([link]) * 16, Counters()), 0)
    for slot in range(12):
        for link in range(20):
            offers = Offers(np.ones(users, bool), np.arange(users) + link / 100)
            station.receive(link, Report(1, slot, offers), 0)
        station.advance(0)
    rows = recent.slots_of("19-9999")["slots"]
    assert 4 < len(rows) < 12 and recent.size_bytes <= 32e6
    assert (rows[0]["bid"], rows[0]["grants"]) == (9999.19, 1)


@pytest.mark.parametrize("pace", [0.1, 3], ids=["in a later slot", "in its first slot"])
async def test_an_applications_grants_are_in_its_record(processes, pace):
    flags = ("--handlers", models.__name__, "--servers", 1, "--pace", pace)
    server = processes.server(*flags, cwd=ROOT)

    def total(key):
        record = json.loads(fetch(server.page + "state.json?user=phone"))["user"]
        return sum(row[key] for row in record["slots"])

    async with Agent(server.address, id="phone") as agent:
        assert (await agent.submit("mirror", [b"x"], deadline_s=60)).on_time
        await until(lambda: total("grants") >= 1 and total("completed") == 1)


@pytest.mark.slow
def test_the_page_tells_users_apart_shows_one_and_warns_of_overload(processes, browser):
    server = processes.server("--pace", 0.002, "--servers", 10)
    gateway = "agent-with-a-long-name-0123456789ab"
    processes.agent(server.address, gateway, "--count", 60)
    browser.get(server.page)

    def text(selector):
        return browser.find_element(By.CSS_SELECTOR, selector).text

    wait_for(lambda: "Raise --pace to" in text("#overload"))
    assert text("#status") == "Overloaded"
    ends_in_view = """return [...holders.querySelectorAll('a')].map(a => {
        const end = document.createRange();
        end.selectNode(a.lastChild);
        return a.title.endsWith(end.toString())
            && end.getBoundingClientRect().right <= a.getBoundingClientRect().right })"""
    assert all(wait_for(lambda: browser.execute_script(ends_in_view)))

    browser.find_element(By.ID, "search").send_keys("ab-17")
    only = "const all = document.querySelectorAll('.names a'); all.length == 1 && all[0].click();"
    wait_for(lambda: browser.execute_script(only + "return location.hash"))
    wait_for(lambda: text("#user-name") == f"{gateway}-17" and "granted" in text("#user-slots"))
    browser.get(server.page + "#user=<b>nobody")
    wait_for(lambda: "No user of this name" in text("#user-summary"))
    assert text("#user-name") == "<b>nobody"
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


@pytest.mark.slow
def test_a_crowd_that_comes_and_goes_is_logged_in_a_few_lines(processes):
    server = processes.server("--pace", 0.2)
    with RawAgent(server.address) as stayer:
        stayer.join("stayer")
        server.says("'stayer' joined; 1 connected")
        for number in range(40):
            with RawAgent(server.address) as visitor:
                visitor.join(f"v{number}", f"w{number}")

        def logged(verb):
            groups = re.findall(rf"('[vw]\d+'[^;]*) {verb}", server.log)
            more = sum(int(count) for g in groups for count in re.findall(r"and (\d+) more", g))
            return more + sum(group.count("'") // 2 for group in groups)

        wait_for(lambda: logged("joined") == logged("left") == 80)
    assert server.log.count("connected") <= 6


def test_an_agents_metrics_count_what_it_does_with_a_station_and_without(processes):
    address = f"127.0.0.1:{(port := free_port())}"
    flags = ("--count", 4, "--slot-seconds", 0.05, "--metrics", "127.0.0.1:0")
    agent = processes.agent(address, "a", *flags)
    alone = wait_for(lambda: (found := agent.metrics())["agent_tasks_total:missed"] and found)
    assert (alone[f"agent_attending:{address}"], alone["agent_grants_total"]) == (0, 0)
    server = processes.server("--pace", 0.1, port=port)
    agent.says("joined")
    joined = wait_for(lambda: (found := agent.metrics())["agent_grants_total"] > 8 and found)
    assert joined["agent_grants_total"] <= server.metrics()["grants_total"]
    assert (joined[f"agent_attending:{address}"], joined["agent_streams_connected"]) == (1, 4)
