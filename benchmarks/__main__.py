"""Every benchmark, each beside its baseline in the same run. Name some to run only those.

make bench ARGS="connections simulator"
make bench ARGS=--list

A module here offers benchmarks in a literal `BENCHMARKS = {"name": function, ...}`. Each function
yields lines. Only the modules that are asked for are imported, since some register handlers.
"""

import ast
import importlib
import os
import sys
import time
from pathlib import Path


def find():
    """Each benchmark's module, by its name."""
    modules = {}
    for path in sorted(Path(__file__).parent.glob("*.py")):
        for statement in ast.parse(path.read_text(encoding="utf-8")).body:
            match statement:
                case ast.Assign(targets=[ast.Name("BENCHMARKS")], value=ast.Dict(keys)):
                    for name in map(ast.literal_eval, keys):
                        if modules.setdefault(name, path.stem) != path.stem:
                            sys.exit(f"{modules[name]} and {path.stem} both offer {name!r}")
    return modules


def main(names):
    # An installed package has its bytecode, and the baselines get the same one BLAS thread.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "GRPC_VERBOSITY": "NONE"}
    modules = find()
    if names == ["--list"]:
        print("\n".join(f"{name:<20}benchmarks/{stem}.py" for name, stem in modules.items()))
        return
    if unknown := set(names) - set(modules):
        sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(modules)}")
    for name in names or modules:
        print(f"\n{name}", flush=True)
        began = time.monotonic()
        for line in importlib.import_module(f"benchmarks.{modules[name]}").BENCHMARKS[name]():
            print(f"  {line}", flush=True)
        print(f"  (took {time.monotonic() - began:.0f} s)")


if __name__ == "__main__":
    main(sys.argv[1:])
