"""Policies given as functions, their parameters, what they see, and how their faults show."""

import functools

import numpy as np
import pytest

from tests.support import execute, write
from whittle_edge import InputError, Scenario, load_scenario, run, simulate

SMALL = {"users": 10, "servers": 3, "slots": 25}


def outcome(result):
    return {key: value for key, value in result.summary.items() if key != "policy"}


def blend(tasks, V=0.0):
    return V * tasks.saving_mj - tasks.slots_left


def test_a_function_with_a_built_in_name_is_still_the_users(tmp_path):
    def stlw(tasks):
        return -tasks.slots_left

    result = simulate(policy=stlw, **SMALL)
    assert outcome(result) == outcome(simulate(policy="edf", **SMALL))
    result.save(tmp_path)
    with pytest.raises(InputError, match="stlw, given in Python"):
        simulate(load_scenario(tmp_path / "scenario.toml"))


def test_a_closure_runs_live_with_its_parameters_and_sees_the_cell():
    weights = np.array([1e-6, 3.0])

    def bid(tasks, V):
        return weights @ [tasks.rate_bps, tasks.cpu_ghz] + V * (tasks.slots_left % tasks.servers)

    cell = SMALL | {"policy": bid, "params": {"V": 2.5}}
    assert run(**cell, processes=2).summary == simulate(**cell).summary


def test_a_policy_sees_the_servers_the_speed_and_shannons_rate():
    views = []
    result = simulate(policy=lambda t: views.append(t) or t.slack, **SMALL, savings="physical")
    last, devices = views[-1], result.devices
    assert (last.servers, last.cpu_ghz.tolist()) == (3, devices["cpu_ghz"].tolist())
    bits = devices["subtask_bits"] * devices["speedup"]
    local_j = 1e-28 * (1e9 * last.cpu_ghz) ** 2 * devices["cycles_per_bit"] * bits
    sending_j = 10 ** (devices["power_dbm"] / 10 - 3) * bits / last.rate_bps
    assert last.saving_mj == pytest.approx(1000 * (local_j - sending_j))


@pytest.mark.parametrize("params", ["V=2", " V = 2.0 ,", {"V": np.float64(2)}, [("V", 2)]])
def test_a_parameter_does_what_binding_it_does(params):
    bound = simulate(policy=functools.partial(blend, V=2.0), **SMALL)
    assert simulate(policy=blend, params=params, **SMALL).summary == bound.summary
    assert bound.summary != simulate(policy=blend, **SMALL).summary


def test_parameters_arrive_in_their_types_and_survive_a_run_folder(tmp_path):
    code = (
        "def bid(t, n, x=1.0, on=False, word='a'):\n"
        "    assert repr((n, x, on, word)) == \"(3, 2.0, True, '007')\"\n"
        "    return t.slack\n"
    )
    spec = f"{write(tmp_path / 'mine.py', code)}:bid"
    first = simulate(policy=spec, params="n=3,x=2,on=true,word=007", **SMALL)
    first.save(tmp_path / "out")
    assert simulate(load_scenario(tmp_path / "out" / "scenario.toml")).summary == first.summary


@pytest.mark.parametrize(
    ("policy", "params", "complaint"),
    [
        (blend, "W=1", "'blend' has no parameter 'W'; choose from V"),
        (blend, "V=ten", "V of policy 'blend' must be a finite number"),
        (blend, "V=nan", "must be a finite number"),
        (blend, "V=1,V=2", "V is given twice"),
        (blend, "V", "pairs such as V=10"),
        (blend, {"V": [1, 2]}, "not list; bind other values"),
        ("edf", "V=1", "it takes none"),
        (lambda tasks, V: tasks.slack, "", "needs a value for V"),
    ],
)
def test_a_wrong_parameter_is_named(policy, params, complaint):
    with pytest.raises(InputError, match=complaint):
        simulate(Scenario(policy=policy, params=params, **SMALL))


DEEP = """import numpy as np
def helper(tasks):
    return np.stack([tasks.slack, np.ones(77)])
def bid(tasks):
    return helper(tasks)
"""


@pytest.mark.parametrize(
    "command",
    [
        ("simulate",),
        pytest.param(("run",), marks=pytest.mark.slow),
        pytest.param(("compare", "--seeds", 2, "--jobs", 2), marks=pytest.mark.slow),
    ],
)
def test_a_fault_names_the_users_innermost_line_and_a_flag_shows_the_calls(tmp_path, command):
    flags = ("--users", 3, "--policy", f"{write(tmp_path / 'deep.py', DEEP)}:bid")
    brief, full = (execute("whittle-edge", *command, *flags, *f) for f in ((), ("--traceback",)))
    (line,) = brief.stderr.splitlines()
    assert "raised ValueError at deep.py, line 3" in line
    assert "--traceback" in line
    assert 'deep.py", line 5, in bid' in full.stderr
    assert brief.returncode == full.returncode == 2


def test_a_functions_name_does_not_choose_who_goes_to_the_cloud():
    def finish(tasks):
        return blend(tasks)

    cell = SMALL | {"cloud_price_mj": 6}
    assert outcome(simulate(policy=finish, **cell)) == outcome(simulate(policy=blend, **cell))
