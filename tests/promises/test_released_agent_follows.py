"""A released agent knows nothing of stretched slots or of changed rules, yet is served by both."""

import signal

from tests.support import Server, wait_for, write

PLACES = 'listen = "127.0.0.1:0"\nmetrics = "127.0.0.1:0"\nservers = 45\n'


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
