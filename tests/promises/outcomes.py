"""A script that runs the scenarios of a JSON file, and prints all that each gave.

It uses only public names, so that any version since 0.2.0 can run it.
"""

import hashlib
import json
import logging
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np

import whittle_edge

TABLES = ("devices", "tasks", "grants", "users", "slots")


def digest(values):
    """Python writes a float with all the digits that tell it from the next."""
    return hashlib.sha256(repr(np.asarray(values).tolist()).encode()).hexdigest()[:12]


def simulated(settings):
    result = whittle_edge.simulate(**settings)
    names = TABLES + ("handovers",) * bool(result.summary.get("handovers"))
    tables = {
        name: {column: digest(values) for column, values in getattr(result, name).items()}
        for name in names
    }
    unrecorded = whittle_edge.simulate(**settings, record=False).summary
    return {"summary": result.summary, "tables": tables, "unrecorded": unrecorded}


def compared(settings):
    """Several seeds and sizes at once take short cuts that a single run does not."""
    policies = list(dict.fromkeys([settings.pop("policy"), "edf"]))
    # The bound of 0.2.0 let tasks that --drop-lost gives up go on earning.
    bounds = not settings.get("drop_lost")
    settings.pop("servers", None)
    found = whittle_edge.compare(
        policies=policies, sweep={"servers": [1, 2]}, seeds=2, jobs=1, bounds=bounds, **settings
    )
    cases = {}
    for row in (*found.summary, *found.runs):
        servers = row.get("swept_servers", row["servers"])
        cases[f"{row['policy']}, {servers} servers, seed {row.get('seed', 'all')}"] = row
    return cases


def outcome(kind, settings):
    try:
        return {"simulate": simulated, "compare": compared}[kind](settings)
    except whittle_edge.WhittleEdgeError as error:
        return {"refused": str(error)}
    except Exception:
        return {"crashed": traceback.format_exc(limit=-2)}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    cases = json.loads(Path(sys.argv[1]).read_bytes())
    print(json.dumps({name: outcome(*case) for name, case in cases.items()}))
