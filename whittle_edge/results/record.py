"""A finished run as plain data, which is all that its files and pictures are made from."""

from dataclasses import dataclass
from typing import Any

from whittle_common.model.records import SiteRows
from whittle_common.model.scenario import Scenario
from whittle_edge.results.snapshots import Snapshots
from whittle_edge.results.table import Table

TABLES = ("devices", "tasks", "grants", "users", "slots")


@dataclass(frozen=True)
class RunRecord:
    scenario: Scenario
    summary: dict[str, Any]
    tables: dict[str, Table]
    """By the names of their files."""
    sites: SiteRows | None
    snapshots: Snapshots | None
