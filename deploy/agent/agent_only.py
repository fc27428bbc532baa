"""Says what to do when a part of whittle-edge is asked for that a device's install leaves out."""

import sys
from importlib.machinery import ModuleSpec
from typing import NoReturn

_ADVICE = (
    "this install of whittle-edge has only the agent; for the station, the simulator and the "
    "rest, run `pip install .` at the top of the checkout"
)


class _Absent:
    """The last finder. It finds all of our modules that the others do not, and loads none."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith("whittle_edge.") else None

    def create_module(self, _: object) -> NoReturn:
        raise ImportError(_ADVICE)

    exec_module = get_code = create_module


def main() -> None:
    print(f"Error: {_ADVICE}", file=sys.stderr)
    sys.exit(2)


sys.meta_path.append(_Absent())
