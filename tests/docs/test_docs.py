"""The manual's examples run, its commands parse, and what it points to exists."""

import re
import shlex

import pytest

import bs_server.cli
import user_agent.cli
import whittle_edge.cli
from tests.support import ROOT, execute, write
from whittle_common.protocol.messages import Reason

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {"bs-server": bs_server.cli.command, "user-agent": user_agent.cli.command}
OFFLOADING = ROOT / "docs" / "offloading.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(blocks(page, "python"))
        if page != OFFLOADING
    ],
)
@pytest.mark.slow
def test_a_python_example_runs(code, tmp_path):
    done = execute("python", write(tmp_path / "example.py", code), cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_offloading_example_runs(processes, tmp_path):
    handlers, application = blocks(OFFLOADING, "python")
    write(tmp_path / "work.py", handlers)
    server = processes.server("--servers", 2, "--handlers", "work", cwd=tmp_path)
    script = write(tmp_path / "app.py", application.replace("127.0.0.1:50051", server.address))
    assert execute("python", script).stdout.split()[-1] == "True"


def test_every_command_takes_the_flags_that_the_manual_gives_it():
    lines = [
        line.replace("$each", "").removesuffix("&")
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", " ").splitlines()
        if line.startswith(("whittle-edge ", "bs-server ", "user-agent "))
    ]
    assert len(lines) > 25
    for line in lines:
        program, *arguments = shlex.split(line, comments=True)
        command = PROGRAMS.get(program) or whittle_edge.cli.commands.commands[arguments.pop(0)]
        command.make_context(program, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_reliability_page_names_real_tests_and_every_reason():
    page = (ROOT / "docs" / "reliability.md").read_text()
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", page)
    assert named
    assert [name for name in named if f"def {name}(" not in tests] == []
    assert [reason for reason in Reason if f"`{reason}`" not in page] == []
