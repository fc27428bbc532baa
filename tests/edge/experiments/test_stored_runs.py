"""A stored run is never taken for another's, whatever a plug-in has read."""

import sys

import numpy as np
import pytest

from tests.support import execute, write
from whittle_edge import Scenario, compare, simulate
from whittle_edge.experiments import comparison_folder

SMALL = Scenario(users=8, servers=2, slots=15)
HEAD = "import os, pathlib, numpy as np\nHERE = pathlib.Path(__file__).parent\n"
BID = "def bid(t, weights=''):\n    return {} * t.slots_left\n"


@pytest.fixture(autouse=True)
def quick_and_apart(monkeypatch):
    monkeypatch.setattr(comparison_folder, "write_plots", lambda *arguments: None)
    monkeypatch.setattr(sys, "path", list(sys.path))


def reward_of(sign):
    return simulate(SMALL, policy=lambda tasks: sign * tasks.slots_left).summary["reward"]


def array_file(folder, sign, monkeypatch):
    np.save(folder / "w.npy", sign)


def text_file(folder, sign, monkeypatch):
    write(folder / "sign", f"{sign:+}")


def variable(folder, sign, monkeypatch):
    monkeypatch.setenv("MY_SIGN", str(sign))


def listing(folder, sign, monkeypatch):
    (folder / "checkpoints").mkdir(exist_ok=True)
    (folder / "checkpoints" / f"{sign + 1}").touch()


def nested_module(folder, sign, monkeypatch):
    (folder / "lib").mkdir(exist_ok=True)
    write(folder / "lib" / "far_helper.py", f"SIGN = {sign:+}\n")


def native_file(folder, sign, monkeypatch):
    (folder / "net.onnx").write_bytes(b"x" * (sign + 1))


READERS = {
    "on import": (array_file, "W = np.load(HERE / 'w.npy')\n" + BID.format("W")),
    "while bidding": (text_file, BID.format("float((HERE / 'sign').read_text())")),
    "variable": (variable, BID.format("float(os.environ['MY_SIGN'])")),
    "latest checkpoint": (listing, BID.format("(int(max(os.listdir(HERE / 'checkpoints'))) - 1)")),
    "module elsewhere": (
        nested_module,
        "import sys\nsys.path.insert(0, str(HERE / 'lib'))\nimport far_helper\n"
        + BID.format("far_helper.SIGN"),
    ),
    "unheard": (native_file, BID.format("((HERE / 'net.onnx').stat().st_size - 1)")),
}


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("reader", READERS)
def test_a_run_is_reused_only_while_what_it_read_is_unchanged(reader, jobs, tmp_path, monkeypatch):
    change, code = READERS[reader]
    policies = [f"{write(tmp_path / 'mine.py', HEAD + code)}:bid", "edf"]
    seen = []
    for sign in (-1, -1, 1):
        change(tmp_path, sign, monkeypatch)
        found = compare(SMALL, policies=policies, seeds=2, jobs=jobs, out=tmp_path / "out")
        seen.append((found.reused, found.runs[0]["reward"]))
    assert seen == [(0, reward_of(-1)), (4, reward_of(-1)), (2, reward_of(1))]
    assert reward_of(-1) != reward_of(1)


def test_a_file_that_a_parameter_names_counts_too(tmp_path):
    file = write(tmp_path / "mine.py", HEAD + BID.format("(os.stat(weights).st_size - 1)"))
    for sign in (-1, 1):
        params = {"weights": write(tmp_path / "model", "x" * (sign + 1))}
        found = compare(SMALL, policy=f"{file}:bid", params=params, seeds=1, out=tmp_path / "out")
        assert (found.reused, found.runs[0]["reward"]) == (0, reward_of(sign))


@pytest.mark.parametrize(
    "code",
    [
        "from my_helper import SIGN\n" + BID.format("SIGN"),
        "def bid(t):\n    import my_helper\n    return my_helper.SIGN * t.slots_left\n",
    ],
)
def test_an_edited_module_takes_effect_in_the_same_process_and_second(tmp_path, code):
    policy = f"{write(tmp_path / 'mine.py', code)}:bid"
    for sign in (-1, 1, -1):
        write(tmp_path / "my_helper.py", f"SIGN = {sign:+}\n")
        found = compare(SMALL, policy=policy, seeds=1, out=tmp_path / "out", force=True)
        assert found.runs[0]["reward"] == reward_of(sign)
        assert simulate(SMALL, policy=policy).summary["reward"] == reward_of(sign)


@pytest.mark.slow
def test_a_module_that_the_script_imported_first_is_not_run_stale(tmp_path):
    write(tmp_path / "my_helper.py", "SIGN = -1\n")
    write(tmp_path / "mine.py", "import my_helper\n" + BID.format("my_helper.SIGN"))
    script = (
        "import my_helper, pathlib, whittle_edge\n"
        "for text in ('SIGN = -1', 'SIGN = +1'):\n"
        "    pathlib.Path('my_helper.py').write_text(text)\n"
        "    cell = dict(users=8, servers=2, slots=15, policy='mine.py:bid')\n"
        "    print(whittle_edge.simulate(**cell).summary['reward'])\n"
    )
    done = execute("python", write(tmp_path / "script.py", script), cwd=tmp_path)
    assert list(map(float, done.stdout.split())) == [reward_of(-1), reward_of(1)], done.stderr


def test_the_same_source_in_two_folders_keeps_its_own_weights_and_modules(tmp_path):
    policies = []
    for sign in (-1, 1):
        (folder := tmp_path / str(sign)).mkdir()
        np.save(folder / "w.npy", sign)
        write(folder / "my_helper.py", HEAD + "W = np.load(HERE / 'w.npy')\n")
        code = "from my_helper import W\n" + BID.format("W")
        policies.append(f"{write(folder / 'mine.py', code)}:bid")
    found = compare(SMALL, policies=policies, seeds=1, jobs=1)
    assert [run["reward"] for run in found.runs] == [reward_of(-1), reward_of(1)]


@pytest.mark.parametrize("place", ["checkout", "site-packages"])
def test_an_installed_policy_runs_again_when_its_weights_change(tmp_path, place):
    name = f"theirs_{place[:4]}"
    for folder in (name, f"{name}-1.0.dist-info"):
        (tmp_path / place / folder).mkdir(parents=True)
    package, info = sorted((tmp_path / place).iterdir())
    write(package / "__init__.py", HEAD + READERS["while bidding"][1])
    write(info / "METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    write(info / "entry_points.txt", f"[whittle_edge.policies]\n{name} = {name}:bid\n")
    sys.path.append(str(tmp_path / place))
    seen = []
    for sign in (-1, -1, 1):
        text_file(package, sign, None)
        found = compare(SMALL, policy=name, seeds=1, out=tmp_path / "out")
        seen.append((found.reused, found.runs[0]["reward"]))
    assert seen == [(0, reward_of(-1)), (1, reward_of(-1)), (0, reward_of(1))]


def test_force_runs_everything_again_even_if_it_is_interrupted(tmp_path):
    def interrupt(done, total):
        if done == 1:
            raise KeyboardInterrupt

    settings = {"policies": "edf", "seeds": 3, "jobs": 1, "out": tmp_path}
    assert [compare(SMALL, force=force, **settings).reused for force in (0, 0, 1)] == [0, 3, 0]
    with pytest.raises(KeyboardInterrupt):
        compare(SMALL, force=True, progress=interrupt, **settings)
    assert compare(SMALL, **settings).reused == 1


def test_weights_that_change_during_an_experiment_are_warned_of(tmp_path):
    policy = f"{write(tmp_path / 'mine.py', HEAD + READERS['on import'][1])}:bid"
    np.save(tmp_path / "w.npy", 0)

    def retrain(done, total):
        np.save(tmp_path / "w.npy", done)

    with pytest.warns(UserWarning, match=r"w\.npy changed meanwhile"):
        compare(SMALL, policy=policy, seeds=2, jobs=1, progress=retrain)
