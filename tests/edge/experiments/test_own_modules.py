"""A run leaves the calling program's modules as they were."""

import pytest

from tests.support import execute, write
from whittle_edge import simulate

START = """
import pickle, pathlib, sys, whittle_edge
sys.path.append(str(pathlib.Path.cwd()))
def reward(policy):
    return whittle_edge.simulate(users=8, servers=2, slots=15, policy=policy).summary["reward"]
def edit():
    pathlib.Path("net.py").write_text("class Weights:\\n    sign = +1\\n")
"""
KEEP = "import net\nweights = net.Weights()\n"
PROGRAMS = {
    "just written": (KEEP + "seen = [reward('mine.py:bid')]", [-1]),
    "altered": (KEEP + "net.Weights.sign = 1\nseen = [reward('mine.py:bid')]", [1]),
    "edited": (
        KEEP + "seen = [reward('mine.py:bid')]\nedit()\nseen += [reward('mine.py:bid')]",
        [-1, 1],
    ),
    "imported after a run": (
        "seen = [reward('mine.py:bid')]\n" + KEEP + "edit()\nseen += [reward('mine.py:bid')]",
        [-1, 1],
    ),
    "another folder's": (
        KEEP + "seen = [reward(f'{folder}/mine.py:bid') for folder in ('.', 'other', '.')]",
        [-1, 1, -1],
    ),
}


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (c != "just written")) for c in PROGRAMS]
)
def test_the_callers_objects_still_pickle_and_the_policy_is_up_to_date(case, tmp_path):
    for folder, sign in ((tmp_path, -1), (tmp_path / "other", 1)):
        folder.mkdir(exist_ok=True)
        write(folder / "net.py", f"class Weights:\n    sign = {sign:+}\n")
        write(folder / "mine.py", "import net\nbid = lambda t: net.Weights.sign * t.slots_left\n")
    program, signs = PROGRAMS[case]
    end = "\npickle.dumps(weights)\nassert sys.modules['net'] is net\nprint(*seen)"
    script = write(tmp_path / "main.py", START + program + end)
    done = execute("python", "-P", script, cwd=tmp_path)
    expected = [
        simulate(users=8, servers=2, slots=15, policy=lambda t, s=sign: s * t.slots_left)
        for sign in signs
    ]
    assert done.stderr == ""
    assert list(map(float, done.stdout.split())) == [each.summary["reward"] for each in expected]
