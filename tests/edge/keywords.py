"""Writes the scenario's settings as a TypedDict, for editors: python -m tests.edge.keywords"""

import dataclasses
import typing
from pathlib import Path

import whittle_common.model
from whittle_common.base.settings import required_type
from whittle_common.model.file_settings import FILE_SETTINGS
from whittle_common.model.scenario import PLUGIN_SETTINGS, Scenario

FILE = Path(whittle_common.model.__file__).with_name("keywords.py")
HEAD = '''"""Generated from `Scenario` by `python -m tests.edge.keywords`. Do not edit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict


class ScenarioKeywords(TypedDict, total=False):
    """The settings as keywords, with what each accepts."""

'''


def accepted(name, hint):
    kind = required_type(hint)
    optional, inner = " | None" * (kind != hint), typing.get_args(kind)
    if name in FILE_SETTINGS:
        return "Any"
    if name in PLUGIN_SETTINGS:
        return "str | Callable[..., Any]" + optional
    if typing.get_origin(kind) is typing.Literal:
        return f"Literal[{', '.join(map(repr, inner))}]".replace("'", '"') + optional
    if typing.get_origin(kind) is not tuple:
        return kind.__name__ + optional
    if typing.get_origin(inner[0]) is tuple:
        return "str | Mapping[str, Any] | Sequence[tuple[str, Any]]" + optional
    return (
        " | ".join(dict.fromkeys([inner[0].__name__, f"Sequence[{inner[0].__name__}]", "str"]))
        + optional
    )


def source():
    hints = typing.get_type_hints(Scenario)
    names = [field.name for field in dataclasses.fields(Scenario)]
    return HEAD + "".join(f"    {name}: {accepted(name, hints[name])}\n" for name in names)


if __name__ == "__main__":
    FILE.write_text(source(), encoding="utf-8")
