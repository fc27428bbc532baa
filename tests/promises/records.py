"""What each release left in stored/, and what it means to still agree with it."""

import json
import math
from pathlib import Path

STORED = Path(__file__).parent / "stored"
INPUTS = STORED / "inputs"

# Logarithms differ in their last digits from one CPU to another.
_RELATIVE_ERROR = 1e-9


def stored(version, name):
    return json.loads((STORED / version / f"{name}.json").read_text(encoding="utf-8"))


def recorded(names):
    """Each release, with each of the named records or folders that it left."""
    found = sorted((path.parent.name, path.stem) for path in STORED.glob("0.*/*"))
    assert set(names) <= {name for _, name in found}
    return [(version, name) for version, name in found if name in names]


def breaches(released, present, where="", error=_RELATIVE_ERROR):
    """A line for everything that is gone or has changed. New keys are welcome at any depth."""
    if isinstance(released, dict) and isinstance(present, dict):
        for key, value in released.items():
            if key in present:
                yield from breaches(value, present[key], f"{where}/{key}", error)
            else:
                yield f"{where}/{key} is gone"
    elif isinstance(released, list) and isinstance(present, list) and len(released) == len(present):
        for number, pair in enumerate(zip(released, present, strict=True)):
            yield from breaches(*pair, f"{where}/{number}", error)
    elif not _same(released, present, error):
        yield f"{where} was {released!r}, and is {present!r}"


def assert_kept(released, present):
    found = list(breaches(released, present))
    assert not found, "\n".join(found)


def _same(released, present, error):
    if isinstance(released, float):
        return isinstance(present, float) and math.isclose(released, present, rel_tol=error)
    return type(released) is type(present) and released == present
