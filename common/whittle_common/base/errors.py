"""The errors that reach users, split by who is at fault."""

import difflib
from collections.abc import Iterable
from typing import Any


class WhittleEdgeError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(WhittleEdgeError, ValueError):
    """A setting, file or plug-in is wrong. Commands exit with status 2."""


class PluginError(InputError):
    """A user's code raised. `traceback` is text, so that it can come from another process."""

    traceback = ""


class RunError(WhittleEdgeError, RuntimeError):
    """A correctly described run could not finish. Commands exit with status 1."""


class WhittleEdgeWarning(UserWarning):
    """The run goes on, but may not be what was meant. Commands print it as one line."""


class HandlerError(WhittleEdgeError):
    """A handler raised on the item at `position`. `results` holds what was finished by then."""

    def __init__(self, text: str, position: int, results: list[Any]) -> None:
        super().__init__(text, position, results)
        self.position, self.results = position, results

    def __str__(self) -> str:
        return str(self.args[0])

    def __repr__(self) -> str:
        return f"HandlerError({str(self)!r})"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: its nearest match, and the valid choices."""
    valid = list(choices)
    near = difflib.get_close_matches(word.lower(), valid, n=1)
    guess = f"did you mean {near[0]!r}? " if near else ""
    return f"{guess}choose from {', '.join(valid)}"
