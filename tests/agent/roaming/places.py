"""Small maps for the tests."""

import numpy as np


def line_of_sites(*x_m, **columns):
    return {"site": list("ABCDEFGH"[: len(x_m)]), "x_m": x_m, "y_m": [0] * len(x_m), **columns}


def path(*fixes, user="walker"):
    """From (time, x) along the line of the sites."""
    time, x_m = zip(*fixes, strict=True)
    return {"user": [user] * len(time), "time": time, "x_m": x_m, "y_m": [0] * len(time)}


def rows(table):
    return list(zip(*(np.asarray(column).tolist() for column in table.values()), strict=True))


def assert_same_run(one, other, tables=("grants", "tasks", "users", "slots", "handovers")):
    assert one.summary == other.summary
    for name in tables:
        first, second = getattr(one, name), getattr(other, name)
        assert list(first) == list(second)
        assert repr(rows(first)) == repr(rows(second)), name
