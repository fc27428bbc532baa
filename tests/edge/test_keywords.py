"""`simulate`, `run` and `compare` show their settings to an editor and a type checker."""

import inspect

import pytest

import whittle_edge
from tests.edge import keywords
from tests.support import ROOT, execute, write


def test_the_typed_keywords_are_the_scenarios_settings():
    assert keywords.FILE.read_text() == keywords.source(), "run python -m tests.edge.keywords"


@pytest.mark.parametrize("name", ["simulate", "run", "compare"])
def test_help_lists_the_settings_with_their_defaults(name):
    assert inspect.signature(getattr(whittle_edge, name)).parameters["discount"].default == 0.99


@pytest.mark.slow
def test_a_type_checker_finds_a_wrong_setting_and_passes_right_ones(tmp_path):
    lines = [
        "from whittle_edge import compare, run, simulate",
        "simulate(users=5, policy=lambda tasks: tasks.slack, cpu_ghz=1, tasks={'arrival': [0]})",
        "simulate(user=5)",
        "run(queue='soonest')",
        "compare(servers='many', seeds=3)",
    ]
    done = execute("mypy", write(tmp_path / "mine.py", "\n".join(lines)), cwd=ROOT)
    errors = [line.split(":")[1] for line in done.stdout.splitlines() if ": error:" in line]
    assert errors == ["3", "4", "5"], done.stdout
