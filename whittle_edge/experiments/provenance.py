"""What a run's plug-ins read besides their source, so that a stored run is known to be theirs."""

import functools
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from whittle_common.model.scenario import Scenario
from whittle_common.plugins.loading import split_file_spec
from whittle_common.plugins.sources import Resource, is_users, state_of
from whittle_edge.experiments.fingerprints import Plugins, plugins_of
from whittle_edge.tracking.reads import ReadSet

READ = "read"
"""The key in an outcome of [kind, name, state] for each thing; of None if that is not known."""


def readings(scenario: Scenario, metrics: Plugins) -> list[list[str]] | None:
    """Call it after the run, in the process that ran it."""
    found: dict[Resource, str] = {}
    # A parameter may name a file for a native library, whose reading nobody hears of.
    unheard = [text for _, text in scenario.params if state_of("file", text) != "absent"]
    for registry, spec in (*plugins_of(scenario), *metrics):
        if (reads := ReadSet.last_of(registry.home(spec))) is not None:
            if not reads.complete:
                return None
            found |= reads.found
            if split_file_spec(spec) is None:
                unheard += _installed_data(registry.find(spec))
    found = {("file", name): state_of("file", name) for name in unheard} | found
    return [[*sought, state] for sought, state in sorted(found.items())]


def _installed_data(plugin: Any) -> list[str]:
    package = sys.modules.get(getattr(plugin, "__module__", "").partition(".")[0])
    folders = [Path(each) for each in getattr(package, "__path__", ()) if not is_users(each)]
    files = (file for folder in folders for file in folder.rglob("*") if file.is_file())
    return [str(file) for file in files if file.suffix not in (".py", ".pyc")]


def freshness_check() -> Callable[[Mapping[str, Any]], bool]:
    """Tells whether all that an outcome's run read is still the same. It looks at each once."""
    present = functools.cache(state_of)
    return lambda outcome: all(
        present(kind, name) == state for kind, name, state in outcome.get(READ, ())
    )


def changed_meanwhile(outcomes: Iterable[Mapping[str, Any]]) -> list[str]:
    """Whatever these runs did not all find in the same state."""
    states: dict[str, set[str]] = {}
    for outcome in outcomes:
        for _, name, state in outcome.get(READ) or ():
            states.setdefault(name, set()).add(state)
    return [name for name, seen in states.items() if len(seen) > 1]
