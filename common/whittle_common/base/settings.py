"""Validated settings: frozen dataclasses whose fields carry their ranges, help and needs."""

import dataclasses
import functools
import inspect
import math
import os
import types
import typing
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, get_args, get_origin

import msgspec

from whittle_common.base.errors import InputError, WhittleEdgeWarning, suggestion

Positive = Annotated[float, msgspec.Meta(gt=0)]
_Function = typing.TypeVar("_Function", bound=Callable[..., Any])


class Need(NamedTuple):
    """What must be so for a setting to have any effect."""

    otherwise: str
    """Ends the sentence "--flag has no effect ..."."""
    met: Callable[[Any, Any], object]
    """Of the settings, and of what else the caller of `warn_of_ignored` knows."""


def setting(
    default: Any, help: str, metavar: str | None = None, *, needs: Need | str | list[Need] = ""
) -> Any:
    """A field with the text that its flag shows. It may need another setting, given by name."""
    if isinstance(needs, str):
        needs = [_need_of(needs)] if needs else []
    listed = [needs] if isinstance(needs, Need) else needs
    return dataclasses.field(
        default=default, metadata={"help": help, "metavar": metavar, "needs": listed}
    )


def _need_of(name: str) -> Need:
    return Need(f"without {flag_of(name)}", lambda settings, _: _is_on(getattr(settings, name)))


def _is_on(value: Any) -> bool:
    return value is not None and value is not False and value != ()


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Checks every field on construction, and takes text for any, as flags and files give it."""

    TOPIC: ClassVar[str] = "Options"
    """The heading in --help of the fields that this class itself declares."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not field.default:
                object.__setattr__(self, field.name, self.checked(field.name, value))

    @classmethod
    def checked(cls, name: str, value: Any) -> Any:
        """The value in the type of the named setting."""
        kinds = _field_types(cls)
        if name not in kinds:
            raise InputError(f"unknown setting {name!r}; {suggestion(name, kinds)}")
        if value is None and kinds[name] != required_type(kinds[name]):
            return None
        kind = required_type(kinds[name])
        try:
            result = msgspec.convert(_plain(value, kind), kind, strict=False)
        except ValueError:
            pass
        else:
            parts = result if isinstance(result, tuple) else (result,)
            if all(math.isfinite(part) for part in parts if isinstance(part, float)):
                return result
        if get_origin(kind) is Literal:
            raise InputError(f"unknown {name} {value!r}; {suggestion(str(value), get_args(kind))}")
        raise InputError(f"{name} must be {_describe(kind)}, not {value}")

    @classmethod
    def choices(cls, name: str) -> tuple[str, ...]:
        """The valid words for the named setting, if it takes one of a few."""
        kind = required_type(_field_types(cls)[name])
        return get_args(kind) if get_origin(kind) is Literal else ()

    @classmethod
    def topic(cls, name: str) -> str:
        """The heading in --help of the named setting."""
        owners = (kind for kind in cls.__mro__ if name in inspect.get_annotations(kind))
        return str(getattr(next(owners), "TOPIC", cls.TOPIC))

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed."""
        checked = {name: self.checked(name, value) for name, value in changes.items()}
        return dataclasses.replace(self, **checked)

    def warn_of_ignored(self, named: Collection[str] = (), context: Any = None) -> None:
        """Name each setting that was given and has no effect.

        One that is at its default counts as given only if it is `named`, as by a flag or a keyword.
        A file may list every setting.
        """
        warn_of_ignored([(self, context)], named)

    @classmethod
    def as_keywords(cls, function: _Function) -> _Function:
        """Decorator: `help` and a notebook list these settings in place of its `**settings`."""
        signature = inspect.signature(function)
        own = {name: p for name, p in signature.parameters.items() if p.kind != p.VAR_KEYWORD}
        listed = (
            inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
            for field in dataclasses.fields(cls)
            if field.name not in own
        )
        rest = [p for name, p in signature.parameters.items() if name not in own]
        vars(function)["__signature__"] = signature.replace(
            parameters=[*own.values(), *listed, *rest]
        )
        return function


def warn_of_ignored(cases: Iterable[tuple[Settings, Any]], named: Collection[str] = ()) -> None:
    """As the method, for a sweep: a value is ignored only if every case that has it ignores it."""
    reasons: dict[tuple[str, Any], list[str | None]] = {}
    for settings, context in cases:
        for field in dataclasses.fields(settings):
            value, needs = getattr(settings, field.name), field.metadata.get("needs")
            if needs and (value != field.default or (field.name in named and _is_on(value))):
                unmet = (need.otherwise for need in needs if not need.met(settings, context))
                reasons.setdefault((field.name, value), []).append(next(unmet, None))
    ignored = {name: why[0] for (name, _), why in reasons.items() if all(why)}
    for name, why in ignored.items():
        warnings.warn(f"{flag_of(name)} has no effect {why}", WhittleEdgeWarning, stacklevel=4)


def _declared_types(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


_field_types: Callable[[type], dict[str, Any]] = functools.cache(_declared_types)


def required_type(kind: Any) -> Any:
    """`X` for `X | None`."""
    return get_args(kind)[0] if get_origin(kind) in (typing.Union, types.UnionType) else kind


def _bare(kind: Any) -> Any:
    return get_args(kind)[0] if get_origin(kind) is Annotated else kind


def _plain(value: Any, kind: Any) -> Any:
    """Turn flag text, paths and NumPy values into what msgspec converts."""
    kind = _bare(kind)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if get_origin(kind) is tuple:
        item = get_args(kind)[0]
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, str):
            value = [part.strip() for part in value.split(",") if part.strip()]
            if get_origin(item) is tuple:
                return [[side.strip() for side in pair.split("=", 1)] for pair in value]
        parts = list(value) if isinstance(value, list | tuple) else [value]
        if len(parts) == 1 and Ellipsis not in get_args(kind):
            parts *= 2
        return [_plain(part, item) for part in parts]
    if isinstance(value, str) and kind in (int, float):
        return int(value) if value.strip().isdecimal() else float(value)
    return value


def _describe(kind: Any) -> str:
    bare = _bare(kind)
    if get_origin(bare) is tuple:
        item = get_args(bare)[0]
        if get_origin(item) is tuple:
            return "pairs such as arrival=TIMESTAMP"
        count = "one or more values" if Ellipsis in get_args(bare) else "LOW,HIGH"
        return f"{count}, each {_describe(item)}"
    noun = {int: "a whole number", float: "a finite number", bool: "true or false"}.get(
        bare, "text"
    )
    meta = get_args(kind)[1] if bare is not kind else None
    words = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
    bounds = [
        f"{word} {bound:,}"
        for key, word in words.items()
        if (bound := getattr(meta, key, None)) is not None
    ]
    return f"{noun} ({' and '.join(bounds)})" if bounds else noun
