"""A policy's parameters: its further arguments, filled from text."""

import inspect
from collections.abc import Iterable
from typing import Any

from whittle_common.base.errors import InputError, suggestion

_TRUTHS = {"true": True, "false": False}
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


def parameters_of(policy: Any) -> dict[str, inspect.Parameter]:
    """A function's arguments after the tasks, or those of a class's constructor."""
    try:
        arguments = list(inspect.signature(policy).parameters.values())
    except (TypeError, ValueError):
        return {}
    further = arguments if isinstance(policy, type) else arguments[1:]
    return {argument.name: argument for argument in further if argument.kind in _NAMED}


def arguments_for(culprit: str, policy: Any, given: Iterable[tuple[str, str]]) -> dict[str, Any]:
    known, arguments = parameters_of(policy), {}
    for name, text in given:
        if name not in known:
            choices = suggestion(name, known) if known else "it takes none"
            raise InputError(f"{culprit} has no parameter {name!r}; {choices}")
        arguments[name] = _typed(culprit, known[name], text)
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise InputError(f"{culprit} needs a value for {name}, as in --params {name}=1")
    return arguments


def value_of(text: str) -> bool | int | float | str:
    """What a text means where nothing says what to expect."""
    for kind in (int, float):
        try:
            number = kind(text)
        except ValueError:
            continue
        return number if number - number == 0 else text
    return _TRUTHS.get(text.lower(), text)


def _typed(culprit: str, parameter: inspect.Parameter, text: str) -> Any:
    """The default says whether to expect text, a truth or a number."""
    default, value = parameter.default, value_of(text)
    if isinstance(default, str) or parameter.annotation in (str, "str"):
        return text
    if isinstance(default, bool):
        if value not in (True, False):
            raise InputError(f"{parameter.name} of {culprit} must be true or false, not {text!r}")
        return bool(value)
    if isinstance(default, int | float) and isinstance(value, str | bool):
        raise InputError(f"{parameter.name} of {culprit} must be a finite number, not {text!r}")
    return float(value) if isinstance(default, float) else value
