"""The distribution as users get it: installed outside the checkout, with only its own needs."""

import json
import subprocess
import sys

import pytest

from tests.support import ROOT, Processes, fetch
from whittle_edge import simulate

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]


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
    call(programs / "whittle-edge", "reproduce", "--only", "timeline", "--out", "report")
    with Processes(tmp_path, programs) as processes:
        server = processes.server("--pace", 0.1, cwd=tmp_path)
        processes.agent(server.address, "a", cwd=tmp_path)
        server.holds(1)
        assert "page.js" in fetch(server.page)
        assert "poll" in fetch(server.page + "page.js")
