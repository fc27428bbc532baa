"""Scenario files: TOML with a key per setting."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from whittle_common.base.errors import InputError
from whittle_common.base.held import Held
from whittle_common.model.file_settings import FILE_SETTINGS, WAYPOINT
from whittle_common.model.scenario import PLUGIN_SETTINGS, Scenario

FORMAT_VERSION = 1


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read a scenario file. Paths in it count from its own folder."""
    return read_scenario(path, Scenario())


def read_scenario(path: str | os.PathLike[str], defaults: Scenario) -> Scenario:
    return scenario_from(read_keys(path), path, defaults)


def read_keys(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's values, unchecked, under the names that the settings have."""
    from whittle_common.readers.toml import read_toml

    found = read_toml(os.fspath(path))
    values = {key.strip().lower().replace("-", "_"): value for key, value in found.items()}
    try:
        if len(values) < len(found):
            raise InputError("a setting is given twice, in different spellings")
        version = values.pop("format_version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise InputError(
                f"format_version is {version!r}, but this release reads {FORMAT_VERSION}; "
                "upgrade whittle-edge"
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return values


def scenario_from(
    values: dict[str, Any], path: str | os.PathLike[str], defaults: Scenario
) -> Scenario:
    try:
        scenario = defaults.replace(**values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _with_paths(scenario, lambda file: Path(path).parent / file)


def with_absolute_paths(scenario: Scenario) -> Scenario:
    """The same scenario, wherever it is run from."""
    return _with_paths(scenario, Path.absolute)


def scenario_toml(scenario: Scenario) -> str:
    """Every setting, as `load_scenario` reads it."""
    import tomli_w

    values: dict[str, Any] = dataclasses.asdict(with_absolute_paths(scenario))
    values["map"] = dict(scenario.map) or None
    values["params"] = dict(scenario.params) or None
    for name in PLUGIN_SETTINGS:
        if isinstance(values[name], Held):
            # Its bare name could be taken for another plug-in's.
            values[name] = f"<{values[name]}, given in Python>"
    given = {name: value for name, value in values.items() if value is not None}
    return tomli_w.dumps({"format_version": FORMAT_VERSION, **given})


def _with_paths(scenario: Scenario, locate: Callable[[Path], Path]) -> Scenario:
    from whittle_common.plugins.loading import split_file_spec

    changes = {}
    for name in FILE_SETTINGS:
        if (name, getattr(scenario, name)) == ("movement", WAYPOINT):
            continue
        if (file := getattr(scenario, name)) is not None:
            changes[name] = str(locate(Path(file).expanduser()))
    for name in PLUGIN_SETTINGS:
        if parts := split_file_spec(getattr(scenario, name) or ""):
            changes[name] = f"{locate(Path(parts[0]).expanduser())}:{parts[1]}"
    return scenario.replace(**changes)
