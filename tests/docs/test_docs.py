"""The manual's examples run, its commands parse, and what it points to exists."""

import ast
import itertools
import re
from functools import cache, partial

import pytest

import bs_server.cli
import user_agent.cli
import whittle_edge.cli
from tests.docs.pages import PAGES, TUTORIALS, blocks, prose
from tests.support import ROOT, execute
from whittle_common.protocol.messages import Reason

PROGRAMS = {
    "bs-server": bs_server.cli.command,
    "user-agent": user_agent.cli.command,
    "whittle-edge": whittle_edge.cli.commands,
}
STATION = "127.0.0.1:50051"
WITH_PYTHON = [
    page
    for page in PAGES
    if page not in TUTORIALS and any(block.language == "python" for block in blocks(page))
]


def by_name(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@by_name(WITH_PYTHON)
@pytest.mark.slow
def test_the_python_examples_run(page, processes, tmp_path):
    """In order and in one folder. CONTRIBUTING.md has the conventions."""
    files, station = {}, None

    def run(block):
        text = block.text
        if STATION in text:
            assert station, "no line `bs-server ... &` comes before this example"
            text = text.replace(STATION, station().address)
        done = execute("python", block.save(tmp_path, text), cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, ""), block.text

    for block in blocks(page):
        if block.file:
            files[block.save(tmp_path).name] = block
        if block.language == "python" and block.remark == "not run":
            compile(block.text, page.name, "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        elif block.language == "python" and (
            station or not block.file or STATION not in block.text
        ):
            run(block)
        for program, *words in block.commands:
            if program == "bs-server" and words[-1] == "&":
                station = cache(partial(processes.server, *words[:-1], cwd=tmp_path))
            elif program == "python" and words[0] in files:
                run(files[words[0]])


@by_name(PAGES)
def test_every_command_takes_the_flags_that_the_manual_gives_it(page):
    for program, *arguments in (words for block in blocks(page) for words in block.commands):
        if command := PROGRAMS.get(program):
            if program == "whittle-edge":
                command = command.commands[arguments.pop(0)]
            own = itertools.takewhile(lambda word: word not in ("&", "|", ">"), arguments)
            command.make_context(program, [word for word in own if not word.startswith("$each")])


def test_the_manual_has_commands_and_examples_to_check():
    programs = [words[0] for page in PAGES for block in blocks(page) for words in block.commands]
    assert sum(program in PROGRAMS for program in programs) > 25
    assert len(WITH_PYTHON) > 5


@by_name(PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        if not target.is_file() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_manual_names_only_real_tests():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = [name for page in PAGES for name in re.findall(r"`(test_\w+)`", prose(page))]
    assert [name for name in named if f"def {name}(" not in tests] == []


def test_the_manual_explains_every_reason_for_a_refusal():
    manual = "".join(map(prose, PAGES))
    assert [reason for reason in Reason if f"`{reason}`" not in manual] == []
