"""Takes the version and the floors from the full distribution, so that each is stated once."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface
from packaging.requirements import Requirement


class AgentMetadata(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        root = Path(self.root).resolve().parents[1]
        full = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
        names = re.findall(r"(?m)^[\w-]+", (root / "deploy/agent-packages.txt").read_text("utf-8"))
        # It pays only in a process with hundreds of streams, and takes 14 MB.
        names.remove("uvloop")
        source = (root / "whittle_edge/__init__.py").read_text("utf-8")
        (version,) = re.findall(r'__version__ = "(.+)"', source)
        metadata["version"] = f"{version}+agent"
        metadata["requires-python"] = full["requires-python"]
        metadata["dependencies"] = [d for d in full["dependencies"] if Requirement(d).name in names]
