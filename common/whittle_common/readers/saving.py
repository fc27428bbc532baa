"""Writes a scenario into a folder of results, with the tables that it holds in memory."""

from pathlib import Path

from whittle_common.model.file_settings import FILE_SETTINGS
from whittle_common.model.held_table import HeldTable
from whittle_common.model.scenario import Scenario
from whittle_common.readers.formats.in_memory import held_text
from whittle_common.readers.scenario_file import scenario_toml


def write_scenario(scenario: Scenario, stage: Path) -> None:
    """`stage` is the place inside the folder where its files wait until all are complete."""
    for setting in FILE_SETTINGS:
        if isinstance(table := getattr(scenario, setting), HeldTable):
            name = f"input-{setting}-{table.digest}.csv"
            (stage / name).write_bytes(held_text(table, scenario.decimal).encode())
            scenario = scenario.replace(**{setting: stage.parent / name})
    (stage / "scenario.toml").write_text(scenario_toml(scenario), encoding="utf-8")
