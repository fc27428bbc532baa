"""Writes stored/ with the released code: `python -m tests.promises.record`.

Run it after adding a scenario or a description. It never reads the present code, so it cannot
make a broken promise pass.
"""

import json
import shutil
import tempfile
from pathlib import Path

from tests.promises.records import INPUTS, STORED
from tests.promises.released import unpack


def main():
    with tempfile.TemporaryDirectory() as folder:
        release = unpack(folder)
        copy = release.folder / "tests" / "promises"
        shutil.copytree(Path(__file__).parent, copy, ignore=shutil.ignore_patterns("stored"))
        shutil.copytree(INPUTS, copy / "stored" / "inputs")
        release.run("-c", "from tests.promises.record import record; record()", cwd=folder)
        shutil.copytree(copy / "stored", STORED, dirs_exist_ok=True)


def record():
    """Runs inside the unpacked release."""
    from tests.promises import surface
    from tests.promises.scenarios import MAP, SCENARIOS, SWEEP
    from tests.support import Processes
    from whittle_edge import simulate

    for name, describe in surface.OF_THE_CODE.items():
        _write(name, describe())
    _write("summaries", {name: simulate(**given).summary for name, given in SCENARIOS.items()})
    simulate(**MAP).save(STORED / "run-map")
    with Processes(Path.cwd()) as processes:
        commands = (*surface.JSON_COMMANDS, "bs-server")
        _write("json", {name: surface.json_keys(processes, Path.cwd(), name) for name in commands})
        server = surface.busy_server(processes)
        for name, describe in surface.OF_A_SERVER.items():
            _write(name, describe(server))
        flags = (*SWEEP, "--users", 6, "--slots", 20, "--out", STORED / "sweep")
        assert processes.start("python", "-m", "whittle_edge", "compare", *flags).wait() == 0
    # Nothing reads the pictures back, and they would outweigh all the rest.
    for picture in STORED.glob("*/*.png"):
        picture.unlink()
    scenario = STORED / "run-map" / "scenario.toml"
    scenario.write_text(scenario.read_text().replace(str(INPUTS), "../inputs"))


def _write(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (STORED / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
