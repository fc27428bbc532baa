"""Parses TOML files as editors and word processors save them."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from whittle_common.base.errors import InputError
from whittle_common.readers.cells.table import log
from whittle_common.readers.formats.source import load, looks_western

_CURLY_QUOTES = "\u201c\u201d\u201e\u2018\u2019"
_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_STRING_OR_COMMENT = (
    r""""{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*"""
)
_ODD_SPACE = re.compile(rf"({_STRING_OR_COMMENT})|[\xa0\u202f\u3000\u200b]", re.DOTALL)
_BACKSLASH_HINT = "write a Windows path with / or between 'single quotes'"


def read_toml(path: str) -> dict[str, Any]:
    """The file's keys and values, unchecked."""
    source = load(path)
    if isinstance(source.content, bytes):
        raise InputError(f"{path} is not a TOML file")
    text = _ODD_SPACE.sub(lambda match: match[1] or " ", source.content)
    lines = text.split("\n")
    try:
        document = tomllib.loads(text)
        strings = list(_strings(document))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        raise _syntax_error(path, lines, str(error)) from None

    for key, value in strings:
        # "data\new\tasks.csv" is valid TOML, for a text with a line break and a tab in it.
        if re.search(r"[\b\t\n\f\r]", value.strip("\n")) and (
            number := _line_of(lines, key, r'"[^"]*\\[btnfr]')
        ):
            raise InputError(
                f"{path}, line {number}: a backslash in {key} makes a control character; "
                f"{_BACKSLASH_HINT}"
            )
        if source.guessed and not looks_western(value):
            number = _line_of(lines, key, "") or 1
            raise InputError(f"{path}, line {number}: {key} is not UTF-8; save the file as UTF-8")
    if source.guessed and (accented := [value for _, value in strings if not value.isascii()]):
        log.warning("%s: read as Windows-1252; save it as UTF-8 if %r is wrong", path, accented[0])
    return document


def _syntax_error(path: str, lines: list[str], message: str) -> InputError:
    position = _POSITION.search(message)
    if position is None:
        return InputError(f"{path}: {message}")
    last = max((number for number, line in enumerate(lines, 1) if line.strip()), default=1)
    number = min(int(position[1] or last), last)
    line = lines[number - 1].strip()
    problem = message[0].lower() + message[1 : position.start()]
    if any(quote in line for quote in _CURLY_QUOTES):
        problem = 'curly quotation marks; use straight ones (")'
    elif re.search(r'"[^"]*\\', line):
        problem = f"a backslash between double quotes starts an escape; {_BACKSLASH_HINT}"
    elif problem.startswith("cannot overwrite"):
        problem = "this key is set twice"
    elif re.search(r"=\s*[-+]?\d+,\d+\s*(#|$)", line):
        problem = "write a number with a decimal point, and a list in [brackets]"
    elif re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        problem = "write true and false in lower case"
    elif problem == "invalid value" and re.search(r"=\s*[^\W\d]", line):
        problem = 'text needs "quotation marks"'
    return InputError(f"{path}, line {number}: {problem}: {line[:60]!r}")


def _strings(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict):
        for inner_key, inner in value.items():
            yield from _strings(inner, inner_key)
    elif isinstance(value, list):
        for inner in value:
            yield from _strings(inner, key)


def _line_of(lines: list[str], key: str, value_pattern: str) -> int | None:
    pattern = re.compile(rf"""{re.escape(key)}["']?\s*=\s*{value_pattern}""")
    return next((number for number, line in enumerate(lines, 1) if pattern.search(line)), None)
