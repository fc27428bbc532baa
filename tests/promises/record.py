"""Writes stored/ with the released code: `python -m tests.promises.record VERSION`.

Run it for a new release, or after adding a scenario or a description. It never reads the present
code, so it cannot make a broken promise pass.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from harness.released import REPOSITORY, unpack
from tests.promises.records import INPUTS, STORED


def main(version):
    with tempfile.TemporaryDirectory() as folder:
        release = unpack(version, folder)
        copy = release.folder / "tests" / "promises"
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(Path(__file__).parent, copy, ignore=shutil.ignore_patterns("0.*"))
        shutil.copytree(REPOSITORY / "harness", release.folder / "harness", dirs_exist_ok=True)
        (copy / "stored" / version).mkdir()
        release.run("-c", "from tests.promises.record import record; record()", cwd=folder)
        shutil.copytree(copy / "stored" / version, STORED / version, dirs_exist_ok=True)


def record():
    """Runs inside the unpacked release."""
    from tests.promises import surface
    from tests.promises.scenarios import EXPERIMENTS, FOLDERS_SINCE_0_2, RUNS, SCENARIOS
    from tests.support import Processes
    from whittle_edge import __version__, simulate

    folder, first = STORED / __version__, __version__ == "0.1.0"
    later = (*surface.SINCE_0_2, *surface.JSON_COMMANDS_SINCE_0_2, *FOLDERS_SINCE_0_2)

    def offered(table):
        return [item for item in table.items() if not (first and item[0] in later)]

    def write(name, entries):
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

    for name, describe in offered(surface.OF_THE_CODE):
        write(name, describe())
    write("summaries", {name: simulate(**given).summary for name, given in SCENARIOS.items()})
    for name, given in offered(RUNS):
        simulate(**given).save(folder / name)
    with Processes(Path.cwd()) as processes:
        commands = offered(surface.JSON_COMMANDS | surface.JSON_COMMANDS_SINCE_0_2)
        names = [*dict(commands), "bs-server"]
        write("json", {name: surface.json_keys(processes, Path.cwd(), name) for name in names})
        if not first:
            write("configured", surface.configured_cell(processes))
        for name, (command, flags) in offered(EXPERIMENTS):
            arguments = ("-m", "whittle_edge", *command, *flags, "--out", folder / name)
            assert processes.start("python", *arguments).wait() == 0
        server = surface.busy_server(processes, plain=first)
        for name, describe in offered(surface.OF_A_SERVER):
            write(name, describe(server))
    # Nothing reads the pictures and pages back, and they would outweigh all the rest.
    for path in folder.glob("*/*"):
        if path.suffix in (".png", ".pdf", ".html"):
            path.unlink()
        elif path.suffix == ".toml":
            text = path.read_text().replace(str(INPUTS), "../../inputs")
            path.write_text(text.replace(f"{path.parent}/", ""))


if __name__ == "__main__":
    main(sys.argv[1])
