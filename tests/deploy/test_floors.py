"""The environment of `make test-lowest` holds the oldest versions that we say we run on."""

import re
import tomllib

from packaging.requirements import Requirement
from packaging.version import Version

from tests.support import ROOT


def test_every_dependency_is_locked_at_its_floor_beside_tritonclient():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("dask", "gym", "onnx", "parquet")]
    locked = dict(re.findall(r"(\S+)==(\S+)", (ROOT / "requirements-lowest.txt").read_text()))
    for needs in (project["dependencies"], *extras):
        for need in map(Requirement, needs):
            (floor,) = need.specifier
            assert Version(locked[need.name]) == Version(floor.version), "run `make lock`"
    assert "tritonclient" in locked
    assert locked["numpy"].startswith("1.26.")
