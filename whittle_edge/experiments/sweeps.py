"""Turns lists of names and of swept values into checked settings."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario

Sweep = Mapping[str, Any]
"""For each setting its values: a sequence, or text as `--sweep` takes it."""


def parse_sweeps(flags: Iterable[str]) -> dict[str, str]:
    """From texts such as servers=25,30,35."""
    sweep: dict[str, str] = {}
    for flag in flags:
        name, equals, values = flag.partition("=")
        if not equals:
            raise InputError(f"--sweep takes NAME=a,b,c, such as servers=25,30,35, not {flag!r}")
        if _setting(name) in sweep:
            raise InputError(f"{_setting(name)} is swept twice; give all its values at once")
        sweep[_setting(name)] = values
    return sweep


def checked_values(name: str, given: Any) -> list[Any]:
    """The distinct values of a setting, in the order given."""
    if isinstance(given, str):
        # Semicolons part the values of a setting that has commas of its own.
        parts = given.split(";" if ";" in given else ",")
        given = [part.strip() for part in parts if part.strip()]
    elif not isinstance(given, Iterable):
        given = [given]
    values = list(dict.fromkeys(Scenario.checked(name, value) for value in given))
    if not values:
        raise InputError(f"give at least one value for {name}")
    return values


def checked_sweep(sweep: Sweep) -> dict[str, list[Any]]:
    return {_setting(name): checked_values(_setting(name), sweep[name]) for name in sweep}


def points(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Every combination, the last setting changing fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def shown(value: Any) -> str:
    """A setting's value as its flag would take it."""
    if isinstance(value, tuple):
        return ",".join("=".join(p) if isinstance(p, tuple) else shown(p) for p in value)
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _setting(name: str) -> str:
    return name.strip().lstrip("-").lower().replace("-", "_")
