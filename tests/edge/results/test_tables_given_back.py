"""A run folder's tasks.csv and devices.csv, given back, repeat the run, whoever wrote them."""

import json

import pytest

from harness.released import LATEST, PRESENT, unpack
from tests.promises.records import breaches
from tests.support import write
from whittle_edge import load_scenario, simulate

LOG = "when;ms;size\n0,5;9000;70\n1,5;4000;200\n2;7000;130\n2;3000;20\n9;12000;300\n"
RUNS = {
    "seconds": {"slot_seconds": 2},
    "grid": {"hex_sites": 3},
    "city": {"hex_sites": 3, "movement": "waypoint", "speed_mps": [50, 90], "handover": "priced"},
    "log": {"tasks": "log.csv", "map": "arrival=when,duration=ms,subtasks=size", "users": 2}
    | {"unit": "duration=ms", "decimal": "comma", "subtask_size": 10, "slot_seconds": 0.5},
}
SCRIPT = """
import json, sys, whittle_edge
for name, settings in json.loads(sys.argv[1]).items():
    whittle_edge.simulate(**{"users": 12, "servers": 1, "slots": 40} | settings).save(name)
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("error::whittle_common.base.errors.WhittleEdgeWarning")
@pytest.mark.parametrize("version", [LATEST, "present"])
def test_a_folders_tables_repeat_its_run(version, tmp_path):
    writer = PRESENT if version == "present" else unpack(version, tmp_path / "release")
    write(tmp_path / "log.csv", LOG)
    writer.run("-c", SCRIPT, json.dumps(RUNS), cwd=tmp_path)
    for folder in (tmp_path / name for name in RUNS):
        tables = {name: folder / f"{name}.csv" for name in ("tasks", "devices")}
        again = simulate(load_scenario(folder / "scenario.toml"), **tables).summary
        first = json.loads((folder / "summary.json").read_text())
        del first["version"], first["format_version"]
        assert first["grants"] > 0
        assert list(breaches(first, again, folder.name, error=0)) == []
