"""A long-running command's --config: a scenario file that may hold its other flags as well."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from whittle_common.base.errors import InputError, suggestion
from whittle_common.base.settings import Settings
from whittle_common.model.scenario import Scenario
from whittle_common.program.cli import take
from whittle_common.readers.scenario_file import read_keys, scenario_from

_NOT_SETTINGS = ("config", "version")
_PATHS = ("tls_ca", "tls_cert", "tls_key", "tokens")


class Config:
    """The command line and the variables, over the file as it is now.

    `kinds` are the command's settings beside the scenario; `options` has every flag's value.
    """

    def __init__(self, context: click.Context, *kinds: type[Settings]) -> None:
        self.options = dict(context.params)
        self.path: str | None = self.options.pop("config")
        self.named = {name for name, value in self.options.items() if value is not None}
        """Settings that a flag or a variable gives."""
        self._keys = {} if self.path is None else read_keys(self.path)
        self.overridden: list[str] = []
        """The file's keys that a flag or a variable sets as well."""
        flags = {_key(flag): flag for flag in context.command.params}
        owners = {field.name: kind for kind in kinds for field in dataclasses.fields(kind)}
        scenario = {field.name for field in dataclasses.fields(Scenario)}
        known = (flags.keys() - _NOT_SETTINGS) | scenario
        for key in list(self._keys):
            flag = flags.get(key)
            source = flag and context.get_parameter_source(flag.name or "")
            if given := source in (ParameterSource.COMMANDLINE, ParameterSource.ENVIRONMENT):
                self.overridden.append(key)
            try:
                if key not in known:
                    raise InputError(f"unknown setting {key!r}; {suggestion(key, sorted(known))}")
                if flag is not None and key not in scenario:
                    value = self._located(key, self._keys.pop(key))
                    if key in owners:
                        value = owners[key].checked(key, value)
                    elif not given:
                        value = _converted(context, flag, value)
                    if flag.expose_value and not given:
                        self.options[flag.name or key] = value
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from None

    def scenario(self, **defaults: Any) -> Scenario:
        base = Scenario(**defaults)
        return take(scenario_from(self._keys, self.path, base) if self.path else base, self.options)

    def _located(self, key: str, value: Any) -> Any:
        """Paths count from the file's own folder."""
        if isinstance(value, str) and (key in _PATHS or (key, value[-3:]) == ("handlers", ".py")):
            return str(Path(self.path or "").parent / Path(value).expanduser())
        return value


def _key(flag: click.Parameter) -> str:
    return flag.opts[0].removeprefix("--").replace("-", "_")


def _converted(context: click.Context, flag: click.Parameter, value: Any) -> Any:
    """By way of text, so that 2.5 is no more a whole number here than after the flag."""
    key = _key(flag)
    if key == "server" and isinstance(value, list):
        value = ",".join(map(str, value))
    if isinstance(value, list | Mapping):
        raise InputError(f"{key} takes one value, not {value}")
    try:
        return flag.process_value(context, str(value))
    except click.BadParameter as error:
        raise InputError(f"{key}: {error.message}") from None
