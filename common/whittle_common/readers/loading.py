"""Reads the files that a scenario names, importing only the readers that it needs."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from whittle_common.base.errors import InputError
from whittle_common.model.file_settings import WAYPOINT
from whittle_common.model.movement import Fixes
from whittle_common.model.scenario import Scenario
from whittle_common.model.warnings import no_grant_warning, run_warnings
from whittle_common.model.world import Inputs, World
from whittle_common.readers.formats.remarks import Reading, readings

log = logging.getLogger("whittle_edge.inputs")


def read_inputs(scenario: Scenario) -> Inputs:
    with readings() as read:
        inputs = _read_files(scenario)
    _check_units(scenario, read)
    if not scenario.skip_bad_rows:
        return inputs
    skipped = sum((reading.skipped for reading in read), Counter[str]())
    return dataclasses.replace(inputs, skipped=dict(skipped))


def _check_units(scenario: Scenario, read: list[Reading]) -> None:
    if scenario.unit:
        from whittle_common.readers.formats.columns import checked_units

        used = {
            name.removesuffix("stamp")
            for reading in read
            for name, unit in reading.units.items()
            if unit != "date-time"
        }
        if idle := [name for name in checked_units(scenario) if name not in used]:
            log.warning("--unit %s changes nothing: no such column of numbers was read", idle[0])


def _read_files(scenario: Scenario) -> Inputs:
    tasks = devices = logs = sites = None
    if scenario.tasks is not None:
        from whittle_common.readers.tasks import read_tasks

        tasks = read_tasks(scenario)
    if scenario.devices is not None:
        from whittle_common.readers.devices import read_devices

        devices = read_devices(scenario)
    if scenario.sites is not None:
        from whittle_common.readers.devices import read_sites

        sites = read_sites(scenario)
    if scenario.channel is not None:
        from whittle_common.readers.radio import read_radio

        logs = read_radio(scenario)
    movement: Fixes | str | None = scenario.movement
    if movement not in (None, WAYPOINT):
        from whittle_common.readers.movement import read_movement

        movement = read_movement(scenario)
    weighted = (tasks and tasks.weight is not None) or (devices and "weight" in devices.columns)
    if tasks and devices and not weighted and (heading := dict(scenario.map).get("weight")):
        raise InputError(
            f"neither {scenario.tasks} nor {scenario.devices} has the column {heading!r} "
            "for --map weight"
        )
    return Inputs(tasks, devices, logs, sites, movement)


def load_world(scenario: Scenario, names: Sequence[str] = (), named: Collection[str] = ()) -> World:
    """`names` go to users that no file names. `named` are the settings that were given."""
    inputs = read_inputs(scenario)
    world = World.build(scenario, inputs, names)
    scenario.warn_of_ignored(named, inputs)
    return warned(world)


def warn_if_no_grant(world: World, summary: Mapping[str, Any]) -> None:
    """To be called once a run is over."""
    if warning := no_grant_warning(world, summary["tasks"], summary["grants"]):
        log.warning("%s", warning)


def warned(world: World) -> World:
    """The same world, once its warnings are logged."""
    for warning in (*world.warnings, *run_warnings(world)):
        log.warning("%s", warning)
    return world
