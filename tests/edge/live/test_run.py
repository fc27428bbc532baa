"""`run` against `simulate`, and what `run` does when things go wrong."""

import itertools
import signal

import pytest

import whittle_edge
from tests.support import ROOT, execute, gone, json_of, public_data, wait_for, write
from whittle_common.policies.registry import POLICIES
from whittle_edge import InputError, run, simulate

EXAMPLE = ROOT / "examples" / "my_policy.py"
LEARNERS = ["known", "mle", "bayes", "bayes-mean", "psbl", "tracking", "psbl", "bayes"]


def assert_same(layout, **scenario):
    live, simulated = run(**layout, **scenario), simulate(**scenario)
    assert live.summary == simulated.summary
    assert (live.summary["grants"] > 0) == (scenario.get("policy") != "local")
    for table in ("grants", "tasks"):
        for column, values in getattr(simulated, table).items():
            assert repr(getattr(live, table)[column].tolist()) == repr(values.tolist())


@pytest.mark.parametrize(
    ("policy", "learner"), list(zip(POLICIES.built_in, itertools.cycle(LEARNERS)))
)
def test_run_equals_simulate_under_every_policy_and_learner(policy, learner):
    savings = "laplace" if learner.startswith("bayes") else "physical"
    scenario = {"policy": policy, "learner": learner, "savings": savings}
    assert_same({}, users=14, slots=40, seed=2, **scenario)


@pytest.mark.parametrize(
    "layout", [{"processes": 6}, {"processes": 2, "per_stream": 2}, {"per_stream": 100}], ids=str
)
def test_processes_and_gateways_change_nothing(layout):
    assert_same(
        layout, users=6, servers=2, slots=40, policy="priced", learner="psbl", max_share=0.4
    )


def test_plug_ins_run_live_as_they_are_simulated():
    plugins = {"policy": f"{EXAMPLE}:triage", "learner": f"{EXAMPLE}:Smoothing"}
    assert_same({"processes": 2}, users=8, slots=30, **plugins)


def test_a_map_with_measured_radio_runs_live_as_it_is_simulated(tmp_path):
    sites = write(tmp_path / "s.csv", "latitude,longitude\n1,1\n2,2\n3,3\n")
    devices = write(tmp_path / "d.csv", "latitude,longitude\n" + "1,1\n3,3.001\n" * 4)
    log = write(tmp_path / "log.csv", "time,rate_bps\n0,1e6\n1,0\n2,2e5\n3,5e6\n")
    assert_same({}, sites=sites, devices=devices, channel=log, slots=30)


def test_a_map_with_too_many_sites_is_left_to_simulate():
    files = {
        "sites": public_data("eua/site-optus-melbCBD.csv"),
        "devices": public_data("eua/users-melbcbd-generated.csv"),
    }
    with pytest.raises(InputError, match=r"at most 16.*use simulate"):
        run(**files)


@pytest.mark.slow
def test_every_row_of_a_public_trace_is_accounted_for_over_grpc():
    flags = ["--tasks", public_data("topo4mec/milan.csv"), "--servers", 3, "--slot-seconds", 1]
    flags += ["--subtask-size", 4, "--map"]
    flags += ["user=SrcName,arrival=GenerationTime,duration=DDL,subtasks=TaskSize"]
    summary = json_of("run", *flags)
    assert (summary["users"], summary["tasks"]) == (7, 1400)
    assert summary == json_of("simulate", *flags)


async def test_run_works_inside_a_running_event_loop():
    scenario = whittle_edge.Scenario(users=3, slots=5)
    assert run(scenario).summary == simulate(scenario).summary


def test_a_script_needs_no_main_guard_and_may_have_its_own_package_named_common(tmp_path):
    script = write(tmp_path / "s.py", "import whittle_edge as w\nprint(w.run(users=2, slots=3))\n")
    elsewhere = tmp_path / "elsewhere"
    (elsewhere / "common").mkdir(parents=True)
    write(elsewhere / "common" / "__init__.py", "raise SystemExit('the wrong common')\n")
    done = execute("python", script, cwd=elsewhere)
    assert done.stdout.count("Result(") == 1, done.stderr


def test_a_plug_in_that_fails_in_an_agents_process_is_named(tmp_path):
    code = (
        "def x(tasks):\n    print('noise')\n    return tasks.slack / {3: None}.get(tasks.slot, 1)\n"
    )
    done = execute(
        "whittle-edge", "run", "--users", 3, "--policy", f"{write(tmp_path / 'p.py', code)}:x"
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert "error: policy 'p.py:x' raised TypeError at p.py, line 3" in done.stderr


@pytest.fixture
def long_run(processes):
    """A run that is under way, and its children by role."""
    flags = ("--users", 4, "--processes", 2, "--slots", 10**7, "--timeout", 6)
    parent = processes.start("whittle-edge", "run", *flags)

    def connected():
        children = parent.children()
        established = [
            c for p in children for c in p.net_connections() if c.status == "ESTABLISHED"
        ]
        return len(established) == 8 and children

    children = wait_for(connected)
    yield parent, {child.cmdline()[-1]: child for child in children}
    wait_for(lambda: all(map(gone, children)))


@pytest.mark.parametrize(
    ("role", "sent", "complaint"),
    [
        ("user-agent", signal.SIGKILL, "the agent of 'user-"),
        ("bs-server", signal.SIGKILL, "the server of 'cell'"),
        ("user-agent", signal.SIGSTOP, "error: "),
        ("bs-server", signal.SIGSTOP, "no answer from 127.0.0.1"),
    ],
)
@pytest.mark.slow
def test_a_dead_or_frozen_process_ends_the_run_with_one_line(long_run, role, sent, complaint):
    parent, children = long_run
    children[role].send_signal(sent)
    assert parent.wait() == 1
    assert complaint in parent.log
    assert len(parent.log.splitlines()) == 1


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_no_process_outlives_an_interrupted_or_killed_run(long_run, sent, status):
    parent, _ = long_run
    parent.send_signal(sent)
    assert parent.wait() == status
    assert "Traceback" not in parent.log
