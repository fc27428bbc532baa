"""A finished run as plain data, which is all that its files and pictures are made from."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from whittle_common.model.records import SiteRows
from whittle_common.model.scenario import Scenario

Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class RunRecord:
    scenario: Scenario
    summary: dict[str, Any]
    tables: dict[str, Columns]
    """By the names of their files."""
    sites: SiteRows | None
