"""The small scenarios whose results the release left in stored/."""

from tests.promises.records import INPUTS

_POLICIES = ("whittle", "stlw", "stlw-feasible", "edf", "lst", "greedy", "priced", "finish")
_LEARNERS = ("known", "mle", "bayes", "bayes-mean", "psbl", "tracking")
_CELL = {"users": 12, "servers": 4, "slots": 60, "seed": 3}

MAP = {"sites": INPUTS / "sites.csv", "devices": INPUTS / "devices.csv", "slots": 12}
SWEEP = ("--policies", "whittle,edf", "--sweep", "servers=1,3", "--seeds", 2, "--jobs", 1)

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
