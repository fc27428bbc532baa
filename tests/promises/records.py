"""What the release left in stored/, and what it means to still agree with it."""

import json
import math
from pathlib import Path

STORED = Path(__file__).parent / "stored"
INPUTS = STORED / "inputs"

# Logarithms differ in their last digits from one CPU to another.
_RELATIVE_ERROR = 1e-9


def stored(name):
    return json.loads((STORED / f"{name}.json").read_text(encoding="utf-8"))


def breaches(released, present, where=""):
    """A line for everything that is gone or has changed. New keys are welcome at any depth."""
    if isinstance(released, dict) and isinstance(present, dict):
        for key, value in released.items():
            if key in present:
                yield from breaches(value, present[key], f"{where}/{key}")
            else:
                yield f"{where}/{key} is gone"
    elif isinstance(released, list) and isinstance(present, list) and len(released) == len(present):
        for number, pair in enumerate(zip(released, present, strict=True)):
            yield from breaches(*pair, f"{where}/{number}")
    elif not _same(released, present):
        yield f"{where} was {released!r}, and is {present!r}"


def assert_kept(released, present):
    found = list(breaches(released, present))
    assert not found, "\n".join(found)


def _same(released, present):
    if isinstance(released, float):
        return isinstance(present, float) and math.isclose(
            released, present, rel_tol=_RELATIVE_ERROR
        )
    return type(released) is type(present) and released == present
