"""Turns lists of names and of swept values into checked settings."""

import dataclasses
import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from whittle_common.base.errors import InputError, suggestion
from whittle_common.base.held import Held
from whittle_common.model.held_table import is_table
from whittle_common.model.scenario import PLUGIN_SETTINGS, Scenario
from whittle_edge.experiments.candidates import distinctly_named

Sweep = Mapping[str, Any]
"""For each setting or parameter its values: a sequence, or text as `--sweep` takes it."""

PARAMETER = "params."
"""Begins the name of an axis that is a policy's parameter."""

SETTINGS = tuple(field.name for field in dataclasses.fields(Scenario))


def parse_sweeps(flags: Iterable[str]) -> dict[str, str]:
    """From texts such as servers=25,30,35."""
    sweep: dict[str, str] = {}
    for flag in flags:
        name, equals, values = flag.partition("=")
        if not equals:
            raise InputError(f"--sweep takes NAME=a,b,c, such as servers=25,30,35, not {flag!r}")
        _add_once(sweep, name, values)
    return sweep


def checked_values(name: str, given: Any) -> list[Any]:
    """The distinct values of a setting or a parameter, in the order given."""
    if name in PLUGIN_SETTINGS and isinstance(given, Mapping):
        given = [_labelled(label, item) for label, item in given.items()]
    elif isinstance(given, str) and not isinstance(given, Held):
        # Semicolons part the values of a setting that has commas of its own.
        parts = given.split(";" if ";" in given else ",")
        given = [part.strip() for part in parts if part.strip()]
    elif isinstance(given, Held) or not isinstance(given, Iterable) or _is_one_frame(given):
        given = [given]
    values = list(dict.fromkeys(_checked(name, value) for value in given))
    if not values:
        raise InputError(f"give at least one value for {name}")
    return distinctly_named(values)


def checked_sweep(sweep: Sweep, parameters: Collection[str] = ()) -> dict[str, list[Any]]:
    """`parameters` are those of the policies."""
    axes: dict[str, list[Any]] = {}
    for name, values in sweep.items():
        axis = _axis(name.strip(), parameters)
        _add_once(axes, axis, checked_values(axis, values))
    return axes


def points(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Every combination, the last setting changing fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def at_point(base: Scenario, point: Mapping[str, Any]) -> Scenario:
    swept = {name.removeprefix(PARAMETER): point[name] for name in point if name not in SETTINGS}
    scenario = base.replace(**{name: point[name] for name in point if name in SETTINGS})
    return scenario.replace(params=dict(scenario.params) | swept)


def shown(value: Any) -> str:
    """A setting's value as its flag would take it."""
    if isinstance(value, tuple):
        return ",".join("=".join(p) if isinstance(p, tuple) else shown(p) for p in value)
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def setting_named(name: str) -> str:
    return name.strip().lstrip("-").lower().replace("-", "_")


def _axis(name: str, parameters: Collection[str]) -> str:
    if name in parameters and name not in SETTINGS:
        return PARAMETER + name
    if name.startswith(PARAMETER):
        return name
    if setting_named(name) not in SETTINGS:
        choices = suggestion(setting_named(name), [*parameters, *SETTINGS])
        raise InputError(f"unknown setting {name!r}; {choices}")
    return setting_named(name)


def _add_once(sweep: dict[str, Any], name: str, values: Any) -> None:
    if name in sweep:
        raise InputError(f"{name} is swept twice; give all its values at once")
    sweep[name] = values


def _checked(name: str, value: Any) -> Any:
    if name.startswith(PARAMETER):
        return Scenario.checked("params", {name.removeprefix(PARAMETER): value})[0][1]
    return Scenario.checked(name, value)


def _labelled(label: str, item: Any) -> Held:
    if not callable(item):
        raise InputError(f"a dict gives names to functions, but {label!r} stands for {item!r:.40}")
    return Held.of(item, str(label))


def _is_one_frame(given: Any) -> bool:
    """A pandas Series is a list of values."""
    return is_table(given) and getattr(given, "ndim", 2) == 2
