"""A small use of each option of the model, and every two of them that go together."""

import contextlib
import itertools

import numpy as np

from whittle_common.model.world import World
from whittle_common.readers.loading import read_inputs
from whittle_edge import InputError, Scenario

CELL = {"users": 8, "servers": 2, "slots": 24, "seed": 1}
NAMES = [f"user-{number}" for number in range(8)]
TRACE = {
    "user": NAMES * 6,
    "arrival": [number * 5 % 11 for number in range(48)],
    "duration": [4, 7, 3] * 16,
    "subtasks": [9, 3, 20, 12, 30, 6] * 8,
}
MAP = {"hex_sites": 3, "servers": 1}
MOVING = MAP | {"movement": "waypoint", "speed_mps": (60, 120)}
SITES = {"x_m": [0, 400], "y_m": [0, 0], "servers": [1, 1], "server_ghz": [2, 3]}
PLACES = {"x_m": [50.0 * number + 20 for number in range(8)], "y_m": [90.0] * 8}


def bursts(users):
    return 0.9 if users.slot % 8 < 3 else 0.1


def capped(unfinished):
    return np.minimum(4 * unfinished, 20)


OPTIONS = {
    "trace": {"tasks": TRACE},
    "deadline queue": {"tasks": TRACE, "queue": "deadline"},
    "own arrivals": {"arrivals": bursts},
    "independent shapes": {"task_shape": "independent"},
    "drop lost": {"drop_lost": True},
    "long slots": {"slot_seconds": 2},
    "weights": {"devices": {"weight": [1, 5] * 4}},
    "own penalty": {"penalty": capped},
    "share cap": {"max_share": 0.1},
    "learner": {"learner": "tracking"},
    "drawn savings": {"savings": "gaussian", "coherence": 5},
    "radio log": {"channel": {"time": range(4), "snr_db": [20, -25, 5, 30]}},
    "uplink limit": {"uplink_limit": True, "bandwidth_hz": 200, "power_dbm": -10},
    "band": {"band_hz": 2e5},
    "equal band": {"band_hz": 2e5, "band_rule": "equal"},
    "batteries": {"battery_j": (0.005, 0.05), "harvest_mj": 0.2},
    "some batteries": {"devices": {"battery_j": [0.01, None] * 4, "cpu_ghz": [0.4, 0.8] * 4}},
    "cloud": {"cloud_price_mj": 4},
    "grid": MAP,
    "sites": {"sites": SITES, "devices": PLACES},
    "movement": MOVING,
    "hysteresis": MOVING | {"handover": "hysteresis", "handover_ms": 1000},
    "priced handover": MAP | {"handover": "priced"},
}


def pairs(without=()):
    """Each option alone and with each other, by name, unless the product refuses the two."""
    names = [name for name in OPTIONS if name not in without]
    for first, second in itertools.combinations_with_replacement(names, 2):
        settings = CELL | OPTIONS[first] | OPTIONS[second]
        if devices := OPTIONS[first].get("devices", {}) | OPTIONS[second].get("devices", {}):
            settings["devices"] = devices
        with contextlib.suppress(InputError):
            scenario = Scenario(**settings)
            World.build(scenario, read_inputs(scenario))
            settings = scenario
        if isinstance(settings, Scenario):
            yield f"{first} + {second}", settings


def figures(summary):
    return {key: value for key, value in summary.items() if key != "policy"}
