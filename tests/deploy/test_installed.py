"""The distribution as users get it: installed outside the checkout, with only its own needs."""

import json
import subprocess
import sys

import pytest

from tests.support import ROOT, Processes, fetch, write
from whittle_edge import simulate

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]

OWN_COMMON = {
    "module": {"common.py": "class utils:\n    WHOSE = 'theirs'"},
    "package": {"common/__init__.py": "", "common/utils.py": "WHOSE = 'theirs'"},
    "folder": {"common/utils.py": "WHOSE = 'theirs'"},
}
BESIDE_COMMON = """
import whittle_edge
from common import utils
print(utils.WHOSE, whittle_edge.run(users=5, slots=3).summary["users"])
"""
FIND_COMMON = "import importlib.util; print(importlib.util.find_spec('common'))"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_over_grpc_and_serves_its_page(source, tmp_path):
    def call(*command):
        done = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)
        return done.stdout

    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
        requirement = next(tmp_path.glob("*.whl"))
    call(sys.executable, "-m", "venv", "venv")
    programs = tmp_path / "venv" / "bin"
    call(programs / "pip", "install", "-q", "-c", ROOT / "requirements-dev.txt", requirement)

    assert json.loads(call(programs / "whittle-edge", "run", "--json")) == simulate().summary
    for kind, files in OWN_COMMON.items():
        for name, text in files.items():
            (tmp_path / kind / name).parent.mkdir(parents=True, exist_ok=True)
            write(tmp_path / kind / name, text)
        script = write(tmp_path / kind / "main.py", BESIDE_COMMON)
        assert call(programs / "python", script) == "theirs 5\n"
    assert call(programs / "python", "-c", FIND_COMMON) == "None\n"
    call(programs / "whittle-edge", "reproduce", "--only", "timeline", "--out", "report")
    with Processes(tmp_path, programs) as processes:
        server = processes.server("--pace", 0.1, cwd=tmp_path)
        processes.agent(server.address, "a", cwd=tmp_path)
        server.holds(1)
        assert "page.js" in fetch(server.page)
        assert "poll" in fetch(server.page + "page.js")
