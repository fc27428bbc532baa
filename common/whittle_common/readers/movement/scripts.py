"""The movements that network simulators exchange: ns-2's commands, and BonnMotion's waypoints."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.model.geography import Places
from whittle_common.readers.cells.coordinates import MOST
from whittle_common.readers.formats.source import Source
from whittle_common.readers.movement.fixes import RawFixes

Fix = tuple[float, float, float]
"""Time, x and y."""

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_NS2 = re.compile(r"^[^#\n]*\$node_\(", re.MULTILINE)
_COMMAND = re.compile(
    rf"(?:\$ns_?\s+at\s+({_NUMBER})\s+)?\"?\s*\\?\$node_\((\d+)\)\s+"
    rf"(?:set\s+([XYZ])_\s+({_NUMBER})|setdest\s+({_NUMBER})\s+({_NUMBER})\s+({_NUMBER}))\s*\"?\s*;?"
)
_WAYPOINTS = re.compile(rf"\s*(#[^\n]*\n\s*)*{_NUMBER}([ \t]+{_NUMBER}){{2,}}[ \t]*(\n|$)")
_LONGEST_S = 1e15
_JUMP_S = 1e-3


def script_format(source: Source) -> str | None:
    """The name of the file's format, if it is one of the two."""
    if not isinstance(text := source.content, str):
        return None
    if _NS2.search(text[:100_000]):
        return "ns-2"
    return "BonnMotion" if _WAYPOINTS.match(text) and _is_bonnmotion(source.path, text) else None


def read_script(source: Source, counts: Counter[str]) -> RawFixes | None:
    """None if the file is neither. Nodes are named by their numbers, as node-0."""
    if (form := script_format(source)) is None:
        return None
    path, text = source.path, str(source.content)
    nodes = _ns2(path, text, counts) if form == "ns-2" else _bonnmotion(path, text)
    user = np.repeat(np.arange(len(nodes)), [len(fixes) for fixes in nodes.values()])
    seconds, x_m, y_m = np.reshape([fix for own in nodes.values() for fix in own], (-1, 3)).T
    if not (np.abs([x_m, y_m]) <= MOST["x_m"]).all() or not (np.abs(seconds) < _LONGEST_S).all():
        raise InputError(f"{path} has a time or a position that is too large to be true")
    names = [f"node-{number}" for number in nodes]
    return RawFixes(
        path,
        names,
        user,
        seconds,
        Places(x_m, y_m, in_metres=True),
        metres_stated_by="format",
        simulated=True,
    )


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if line := line.partition("#")[0].strip():
            yield number, line


def _is_bonnmotion(path: str, text: str) -> bool:
    """And not a table without a header, whose rows are a fix each."""
    rows = [line.split() for _, line in _lines(text[:100_000])]
    widths = set(map(len, rows[: -1 if len(text) > 100_000 else None] or rows))
    from_zero = not any(row[0].strip("0.") for row in rows)
    return ".movements" in path or (
        max(widths) >= 6 and (len(widths) > 1 or from_zero or len(rows) == 1)
    )


def _bonnmotion(path: str, text: str) -> dict[int, list[Fix]]:
    """A line per node, of time, x and y over and over. In three dimensions z follows each y."""
    width = 4 if text.lstrip().startswith("#3D") else 3
    nodes: dict[int, list[Fix]] = {}
    for number, line in _lines(text):
        try:
            fixes = np.array(line.split(), np.float64).reshape(-1, width)[:, :3]
        except ValueError:
            fixes = None
        if fixes is None or (np.diff(fixes[:, 0]) < 0).any():
            raise InputError(
                f"{path}, line {number}: a node of BonnMotion is a row of time, x and y, over and "
                "over and in order of time; a table needs a header"
            )
        nodes[len(nodes)] = list(map(tuple, fixes.tolist()))
    return _until_the_end(nodes)


def _ns2(path: str, text: str, counts: Counter[str]) -> dict[int, list[Fix]]:
    starts: dict[int, dict[str, float]] = defaultdict(dict)
    orders: dict[int, list[tuple[float, str | None, list[float]]]] = defaultdict(list)
    for number, line in _lines(text):
        if "$node_" not in line:
            counts["line(s) about no node passed over"] += "$god_" not in line
            continue
        if not (command := _COMMAND.fullmatch(line)):
            raise InputError(f"{path}, line {number}: {line[:60]!r} is no set or setdest of ns-2")
        time, node, axis, *values = command.groups()
        numbers = [float(value) for value in values if value is not None]
        if time is None and axis:
            starts[int(node)][axis] = numbers[0]
        elif axis != "Z":
            own = orders[int(node)]
            counts["fix(es) out of order sorted"] += bool(own) and float(time or 0) < own[-1][0]
            own.append((float(time or 0), axis, numbers))
    nodes = {}
    for node in sorted({*starts, *orders}):
        if not {"X", "Y"} <= starts[node].keys():
            raise InputError(f"{path} never sets where $node_({node}) starts, with X_ and Y_")
        nodes[node] = fixes = [(0.0, starts[node]["X"], starts[node]["Y"])]
        for order in sorted(orders[node], key=lambda order: order[0]):
            _obey(fixes, *order)
    return _until_the_end(nodes)


def _obey(fixes: list[Fix], time: float, axis: str | None, numbers: list[float]) -> None:
    """An order ends the leg that is under way, wherever the node has got to."""
    end, x, y = fixes[-1]
    if time < end and len(fixes) > 1:
        began, from_x, from_y = fixes[-2]
        share = max(time - began, 0) / (end - began)
        x, y = from_x + share * (x - from_x), from_y + share * (y - from_y)
        fixes.pop()
    if axis is not None:
        if time - _JUMP_S > fixes[-1][0]:
            fixes.append((time - _JUMP_S, x, y))
        x, y = (numbers[0], y) if axis == "X" else (x, numbers[0])
    if time - fixes[-1][0] < 1e-6:
        fixes.pop()
    fixes.append((time, x, y))
    if axis is None and numbers[2] > 0:
        took = math.dist((x, y), numbers[:2]) / numbers[2]
        if time + took > time + 1e-6:
            fixes.append((time + took, numbers[0], numbers[1]))


def _until_the_end(nodes: dict[int, list[Fix]]) -> dict[int, list[Fix]]:
    """In these formats a node that has arrived is still there."""
    end = max((fixes[-1][0] for fixes in nodes.values()), default=0)
    for fixes in nodes.values():
        if fixes[-1][0] < end - 1e-5:
            fixes.append((end, *fixes[-1][1:]))
    return nodes
