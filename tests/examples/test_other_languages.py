"""The published bids are ours, and an agent in C++ earns what ours does."""

import json
import shutil
import subprocess

import pytest

from tests.examples import bid_vectors
from tests.support import ROOT, Program, free_port, rows_of, write
from whittle_edge import simulate

EXAMPLE = ROOT / "examples" / "cpp_agent"


def test_the_published_vectors_are_what_our_agent_sends():
    rows = rows_of(bid_vectors.PATH)
    assert len(rows) == len(list(bid_vectors.rows()))
    for row in rows:
        for name, ours in zip(("bid", "slack"), bid_vectors.bid_for(row), strict=True):
            published = pytest.approx(float(row[name]), rel=1e-12, abs=0) if row[name] else None
            assert ours == published, row


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    if not shutil.which("grpc_cpp_plugin"):
        pytest.skip("needs Debian's libgrpc++-dev, libprotobuf-dev and protobuf-compiler-grpc")
    folder = tmp_path_factory.mktemp("cpp")
    done = subprocess.run(["make", "-C", EXAMPLE, f"OUT={folder}"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def start(processes, built, address, name, speedup, tasks):
    with write(built / f"{name}.txt", tasks).open() as given:
        agent = Program(built / name, [built / "agent", address, name, str(speedup)], stdin=given)
    processes.callback(agent.wait)
    processes.callback(agent.kill)
    return agent


def check_bids(built, text):
    return subprocess.run([built / "check_bids"], input=text, capture_output=True, text=True)


def assert_earns_the_simulators_grants(built, processes, folder, policy):
    cell = {"servers": 2, "slots": 300, "policy": policy}
    expected = simulate(users=6, record=True, **cell)
    expected.save(folder)
    flags = [word for name, value in cell.items() for word in (f"--{name}", value)]
    server = processes.server("--expect", 6, "--json", *flags)
    # Half of the cell runs our agent, so that the two kinds of bid meet.
    processes.agent(server.address, "user", "--count", 3)
    agents, columns = {}, ("arrival", "duration", "subtasks", "saving_mj")
    for device in rows_of(folder / "devices.csv")[3:]:
        name = device["user"]
        own = (task for task in rows_of(folder / "tasks.csv") if task["user"] == name)
        tasks = "".join(" ".join(task[column] for column in columns) + "\n" for task in own)
        agents[name] = start(processes, built, server.address, name, device["speedup"], tasks)
    assert server.wait() == 0, server.log
    for name, agent in agents.items():
        granted = [row["slot"] for row in rows_of(folder / "grants.csv") if row["user"] == name]
        assert (agent.wait(), agent.output.split()) == (0, granted), agent.log
        assert granted
    printed = json.loads(server.output)
    for key in ("grants", "tasks", "completed"):
        assert printed[key] == expected.summary[key]


# One test, so that parallel runs do not each compile gRPC's headers.
@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_agent_in_cpp(built, processes, tmp_path):
    vectors = bid_vectors.PATH.read_text()
    assert check_bids(built, vectors).stdout == "120 of 120 bids are right\n"
    assert check_bids(built, vectors.replace(",0.99,", ",0.98,")).returncode == 1

    for policy in ("whittle", "stlw", "edf", "lst", "greedy"):
        assert_earns_the_simulators_grants(built, processes, tmp_path / policy, policy)

    server = processes.server("--pace", 0.05, "--policy", "edf", port=(port := free_port()))
    start(processes, built, server.address, "first", 2, "0 100000 1000000 1.5\n")
    server.reaches("grants_total", 1)
    twin = start(processes, built, server.address, "first", 2, "")
    assert (twin.wait(), "is in use" in twin.log) == (2, True)
    server.kill()
    server.wait()
    processes.server("--pace", 0.05, port=port).reaches("grants_total", 1)
