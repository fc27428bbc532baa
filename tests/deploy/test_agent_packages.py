"""The agents' image has every dependency that an agent's code imports."""

import ast
import re
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Imported only to write a scenario's file, or to send or reload a plug-in, which no agent does.
UNUSED_BY_AGENTS = {"tomli-w", "cloudpickle", "psutil"}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


def test_the_list_holds_the_dependencies_that_an_agent_can_import():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    dependencies = {re.match(r"[\w-]+", each)[0] for each in project["dependencies"]}
    providers = packages_distributions()
    imported = {
        distribution.lower().replace("_", "-")
        for folder in ("common", "user_agent")
        for path in (ROOT / folder).rglob("*.py")
        for module in imported_modules(path)
        for distribution in providers.get(module.partition(".")[0], ())
    }
    lines = (ROOT / "deploy" / "agent-packages.txt").read_text().splitlines()
    listed = {line for line in lines if not line.startswith("#")}
    assert listed >= (imported & dependencies) - UNUSED_BY_AGENTS
