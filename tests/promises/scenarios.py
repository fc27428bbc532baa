"""The small scenarios whose results the releases left in stored/."""

from tests.promises.records import INPUTS

_POLICIES = ("whittle", "stlw", "stlw-feasible", "edf", "lst", "greedy", "priced", "finish")
_LEARNERS = ("known", "mle", "bayes", "bayes-mean", "psbl", "tracking")
_CELL = {"users": 12, "servers": 4, "slots": 60, "seed": 3}

MAP = {"sites": INPUTS / "sites.csv", "devices": INPUTS / "devices.csv", "slots": 12}
CITY = {
    **{"hex_sites": 2, "movement": "waypoint", "speed_mps": (100, 200), "handover": "priced"},
    **{"band_hz": 1e5, "battery_j": (0.01, 0.1), "harvest_mj": 0.2, "cloud_price_mj": 3},
    **{"users": 5, "servers": 1, "slots": 15, "policy": "priced", "drop_lost": True},
}
IN_MEMORY = {
    "tasks": {"user": ["a", "b", "a"], "arrival": [0, 0, 1], "duration": [5, 3, 2]}
    | {"subtasks": [12, 7, 5], "weight": [1, 4, 2]},
    **{"servers": 1, "queue": "deadline", "policy": "finish"},
}
RUNS = {"run-map": MAP, "run-city": CITY, "run-in-memory": IN_MEMORY}

_FEW = ("--seeds", 2, "--jobs", 1)
_SMALL = ("--users", 6, "--slots", 20)
_MAP = ("--sites", MAP["sites"], "--devices", MAP["devices"], "--slots", 12, "--band-hz", 1e5)
# Each folder's command, and the flags that its scenario.toml then holds.
EXPERIMENTS = {
    "sweep": (("compare", "--policies", "whittle,edf", "--sweep", "servers=1,3", *_FEW), _SMALL),
    "comparison": (("compare", "--policies", "finish,priced", "--bounds", *_FEW), _MAP),
    "reproduction": (("reproduce", "--only", "energy-focus", *_FEW), _SMALL),
}
FOLDERS_SINCE_0_2 = ("run-city", "run-in-memory", "comparison", "reproduction")

SCENARIOS = {
    "defaults": {},
    **{f"policy {policy}": _CELL | {"policy": policy} for policy in _POLICIES},
    **{
        f"learner {learner}, {savings}": _CELL | {"learner": learner, "savings": savings}
        for learner in _LEARNERS
        for savings in ("physical", "gaussian", "laplace")
    },
    "another prior": _CELL | {"learner": "psbl", "savings": "gaussian", "prior": "laplace"},
    "quadratic penalty": _CELL | {"penalty": "quadratic", "alpha": 0.5, "discount": 0.9},
    "independent tasks": _CELL | {"task_shape": "independent", "arrival_probability": 0.4},
    "no servers": _CELL | {"servers": 0},
    "max_share": _CELL | {"max_share": 0.3},
    "max_share, stlw": _CELL | {"max_share": 0.3, "policy": "stlw"},
    "task trace": {"tasks": INPUTS / "tasks.csv", "servers": 1},
    "task trace, seconds": {"tasks": INPUTS / "tasks.csv", "slot_seconds": 0.5, "policy": "finish"},
    "map": MAP,
    "map, learning": MAP | {"slots": 60, "policy": "priced", "learner": "bayes"},
}
