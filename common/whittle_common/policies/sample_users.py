"""Made-up users, on whom a policy can be tried outside any run."""

import dataclasses
import pickle
from typing import NamedTuple

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView, terms_of_cells
from whittle_common.policies import states
from whittle_common.policies.calling import CannotSpanCells, caller_of
from whittle_common.policies.penalties import penalty_of
from whittle_common.policies.registry import POLICIES

USERS = 24
SETTINGS = ("params", "alpha", "discount", "max_duration", "max_subtasks")
"""All that a trial reads of a scenario, beside its policy and its penalty."""
_SERVERS, _SLOTS = 4, 8


class Tried(NamedTuple):
    bids: Floats
    """A row per slot."""
    reads_cell: bool
    keeps_state: bool
    """It is a class, and its calls changed the instance."""


def further_fields(scenario: Scenario) -> tuple[str, ...]:
    """Those that a policy may find in its view under this scenario."""
    needs = {
        ("weight",): scenario.devices or scenario.tasks,
        ("width_hz",): scenario.band_hz,
        ("charge_mj", "local_mj", "harvest_mj"): scenario.battery_j or scenario.devices,
        ("cloud_price_mj", "cloud_slots"): scenario.cloud_price_mj is not None,
        ("drops", "next_1_slots_left", "next_1_subtasks"): scenario.tasks,
    }
    return tuple(name for names, possible in needs.items() if possible for name in names)


def bids_for(scenario: Scenario, fields: tuple[str, ...], rows: Ints) -> Tried:
    """What the policy bids for some of them, if it sees no others."""
    caller, is_class = caller_of(scenario), isinstance(POLICIES.find(scenario.policy), type)
    views = [_view(scenario, fields, slot, rows) for slot in range(_SLOTS)]
    before = _state_of(caller.function) if is_class else b""
    bids = np.array([np.where(v.subtasks_left > 0, caller.all_bids(v), 0) for v in views])
    keeps_state = is_class and (before is None or before != _state_of(caller.function))
    return Tried(bids, _reads_cell(scenario, views, rows % 2), keeps_state)


def _state_of(instance: object) -> bytes | None:
    try:
        return pickle.dumps(vars(instance))
    except (TypeError, AttributeError, pickle.PicklingError):
        return None


def _reads_cell(scenario: Scenario, views: list[TaskView], cells: Ints) -> bool:
    caller, by_cell = caller_of(scenario), np.array([_SERVERS, _SERVERS + 1])
    caller.scope = "map"
    try:
        for view in views:
            prices, servers, _ = terms_of_cells(np.tile(view.prices, (2, 1)), by_cell, cells)
            caller.all_bids(dataclasses.replace(view, prices=prices, servers=servers, cells=cells))
    except CannotSpanCells:
        return True
    return caller.scope != "map"


def _view(scenario: Scenario, fields: tuple[str, ...], slot: int, rows: Ints) -> TaskView:
    draws = np.random.default_rng(slot).random((8 + len(fields), USERS))[:, rows]
    speed = np.random.default_rng(_SLOTS).integers(2, 11, USERS)[rows]
    busy = draws[0] < 0.85
    state = {
        "slots_left": np.ceil(scenario.max_duration * draws[1]) * busy,
        "subtasks_left": np.ceil(scenario.max_subtasks * draws[2]) * busy,
        "speedup": speed,
        "queued": np.floor(1.2 * draws[3]) * busy,
        "saving_mj": 12 * draws[4] - 1,
        "granted": draws[5] < 0.3,
        "completed": draws[6] < 0.1,
        "missed": draws[6] > 0.9,
        "rate_bps": 1e6 * (1 + 5 * draws[7]),
        "cpu_ghz": 2 / speed,
    }
    state |= zip(fields, np.ceil(10 * draws[8:]), strict=True)
    if "drops" in state:
        state["drops"] *= 0
    return states.view_of(
        state,
        slot=slot,
        names=[f"user-{row}" for row in rows],
        penalty=penalty_of(scenario),
        discount=scenario.discount,
        prices=np.linspace(4, 6, slot),
        servers=_SERVERS,
    )
