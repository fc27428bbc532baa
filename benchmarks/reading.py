"""Reading a trace in random order, against Python's bare csv.reader on the same rows."""

import csv
import json
import os
import tempfile
import time
from collections import deque
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet

from benchmarks.timing import in_turns
from whittle_common.model.scenario import Scenario
from whittle_common.readers.tasks import read_tasks

ROWS = int(os.environ.get("BENCH_ROWS", 1_000_000))
HEADER = ("user", "arrival", "duration", "subtasks", "saving_mj")
START = datetime(2024, 1, 20)
ARRIVALS = {
    "slots": int,
    "seconds": lambda seconds: round(seconds, 3),
    "ISO 8601": lambda seconds: (START + timedelta(seconds=seconds)).isoformat(),
    "31/01/2024 14:05:00": lambda seconds: f"{START + timedelta(seconds=seconds):%d/%m/%Y %X}",
}


def trace(arrival):
    random = np.random.default_rng(0)
    return zip(
        (f"user-{number}" for number in random.integers(0, 1000, ROWS)),
        map(arrival, random.uniform(0, 1e6, ROWS).tolist()),
        random.integers(1, 11, ROWS).tolist(),
        random.integers(1, 31, ROWS).tolist(),
        random.uniform(0, 5, ROWS).round(4).tolist(),
        strict=True,
    )


def write_csv(path, arrival, **dialect):
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n", **dialect).writerows([HEADER, *trace(arrival)])
    return path


def bare_reader(path):
    with path.open(newline="") as file:
        deque(csv.reader(file), maxlen=0)


def seconds_of(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def against(name, path, same_as_csv):
    scenario = Scenario(tasks=str(path), slot_seconds=None if name == "slots" else 1)
    bare_s, ours_s = in_turns(
        partial(seconds_of, bare_reader, same_as_csv), partial(seconds_of, read_tasks, scenario)
    )
    return f"{name}: {ours_s:.2f} s, {ours_s / bare_s:.2f} x csv.reader's {bare_s:.2f} s"


def reading():
    yield f"{ROWS:,} tasks in five columns"
    with tempfile.TemporaryDirectory() as folder:
        plain, other = Path(folder, "plain.csv"), Path(folder, "other")
        for name, arrival in ARRIVALS.items():
            yield against(name, write_csv(plain, arrival), plain)
        yield against("quoted", write_csv(plain, int, quoting=csv.QUOTE_NONNUMERIC), plain)
        write_csv(plain, int)
        yield against("spaces", write_csv(other, int, delimiter=" "), plain)
        pyarrow.parquet.write_table(pyarrow.csv.read_csv(plain), other)
        yield against("Parquet", other, plain)
        records = (dict(zip(HEADER, row, strict=True)) for row in trace(int))
        other.write_text("\n".join(map(json.dumps, records)))
        yield against("JSON Lines", other, plain)


BENCHMARKS = {"reading": reading}
