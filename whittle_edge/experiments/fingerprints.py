"""Digests of what decides a result besides its settings: parsed files, and plug-ins' code."""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from whittle_common.model.scenario import Scenario
from whittle_common.plugins.loading import Registry, split_file_spec
from whittle_common.plugins.sources import imported_names, our_folders
from whittle_edge import __version__
from whittle_edge.experiments.metrics import OWN_METRICS, OwnMetrics
from whittle_edge.simulation.plugins import REGISTRIES

ONLY_IN_THIS_PROCESS = "only in this process"
"""In place of a digest, for code that has no file: nothing else can run it, or tell it changed."""

Plugins = list[tuple[Registry, str]]

_FIRST_KINDS = ("policy", "learner", "prior")
_PLAIN = frozenset({str, int, float, bool, type(None), tuple})


def digest(value: Any) -> str:
    """The same for equal dataclasses, containers, arrays and plain values, in any process."""
    hasher = hashlib.sha256()
    for piece in _pieces(value):
        hasher.update(len(piece).to_bytes(8) + piece)
    return hasher.hexdigest()[:32]


def _pieces(value: Any) -> Iterator[bytes]:
    if type(value) not in _PLAIN and dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        value = sorted(value.items())
    if isinstance(value, np.ndarray):
        yield f"{value.dtype.str}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    else:
        yield repr(value).encode()


@functools.cache
def build() -> str:
    """The version and a digest of our own source, since a checkout changes between versions."""
    files = [file for folder in our_folders() for file in folder.rglob("*.py") if file.is_file()]
    return f"{__version__}+{digest(sorted(digest(file.read_bytes()) for file in files))[:12]}"


def plugins_of(scenario: Scenario) -> Plugins:
    """Kinds of plug-in that came after the first release count only where they are the user's."""
    named = [(name, registry, getattr(scenario, name)) for name, registry in REGISTRIES.items()]
    return [
        (registry, spec)
        for name, registry, spec in named
        if spec is not None and (name in _FIRST_KINDS or spec not in registry.built_in)
    ]


def metric_plugins(metrics: OwnMetrics) -> Plugins:
    return [(OWN_METRICS, spec) for _, spec in metrics]


def code_digest(used: Plugins) -> str:
    """An unknown name raises InputError."""
    sources = [_sources(registry, spec) for registry, spec in used]
    if any(registry.only_in_this_process(spec) for registry, spec in used):
        return ONLY_IN_THIS_PROCESS
    return digest(sources)


def _sources(registry: Registry, spec: str) -> list[bytes]:
    found = registry.find(spec)
    if spec in registry.built_in or registry.only_in_this_process(spec):
        return []
    if parts := split_file_spec(spec):
        return _with_neighbours(Path(parts[0]).expanduser().resolve())
    package = sys.modules.get(getattr(found, "__module__", "").partition(".")[0])
    file = getattr(package, "__file__", None)
    if file is None:
        return []
    files = Path(file).parent.rglob("*.py") if hasattr(package, "__path__") else [Path(file)]
    return [each.read_bytes() for each in sorted(files) if each.is_file()]


def _with_neighbours(start: Path) -> list[bytes]:
    """A plug-in's file, and the modules beside it that it imports, directly or not."""
    sources: dict[Path, bytes] = {}
    waiting = [start]
    while waiting:
        file = waiting.pop()
        if file not in sources and file.is_file():
            sources[file] = file.read_bytes()
            for name in (each.replace(".", "/") for each in imported_names(sources[file])):
                waiting += [start.parent / f"{name}.py", *sorted(start.parent.glob(f"{name}/*.py"))]
    return list(sources.values())
