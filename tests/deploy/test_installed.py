"""The distribution as users get it: installed outside the checkout, with only its own needs."""

import json
import subprocess
import sys

import pytest

from tests.support import ROOT, Processes, execute, fetch, write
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


WORK = """
from whittle_edge import handler

@handler("double", on_device=False)
def double(item):
    return 2 * item
"""
CAMERA = """
import sys, numpy, work
from whittle_edge import Agent

with Agent(sys.argv[1], id="camera", tls_ca="certs/ca.pem") as agent:
    outcome = agent.submit_blocking("double", [numpy.arange(3)], deadline_s=60)
print(outcome.offloaded, outcome.results[0])
"""


def disk_bytes(folder):
    return sum(512 * path.lstat().st_blocks for path in folder.rglob("*"))


def test_a_devices_install_is_under_130_mb_and_offloads_over_tls(processes, tmp_path):
    def device(program, *arguments):
        command = [tmp_path / "venv" / "bin" / program, *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    empty_bytes = disk_bytes(tmp_path / "venv")
    pins = ("-c", ROOT / "requirements-dev.txt")
    installed = device("pip", "install", "-q", *pins, ROOT / "deploy" / "agent")
    assert installed.returncode == 0, installed.stderr
    assert disk_bytes(tmp_path / "venv") - empty_bytes < 130e6
    assert device("pip", "check").returncode == 0

    write(tmp_path / "work.py", WORK)
    assert execute("whittle-edge", "certs", "--out", "certs", cwd=tmp_path).returncode == 0
    tls = ("--tls-cert", "certs/server.pem", "--tls-key", "certs/server.key")
    server = processes.server("--handlers", "work", "--servers", 1, *tls, cwd=tmp_path)
    camera = device("python", write(tmp_path / "camera.py", CAMERA), server.address)
    assert camera.stdout == "1 [0 2 4]\n", camera.stderr
    server.holds(0)
    with Processes(tmp_path / "certs", tmp_path / "venv" / "bin") as light:
        light.agent(server.address, "modelled", "--tls-ca", "certs/ca.pem", cwd=tmp_path)
        server.holds(1)

    for missing in (
        ["bs-server"],
        ["whittle-edge", "simulate"],
        ["python", "-m", "whittle_edge"],
        ["python", "-c", "from whittle_edge import simulate"],
        ["python", "-c", "from whittle_edge import gym"],
    ):
        done = device(*missing)
        assert done.returncode != 0
        assert "has only the agent" in done.stderr.splitlines()[-1]
