"""The Standard Workload Format of the Parallel Workloads Archive, version 2.2."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

from whittle_common.readers.formats.delimited import TOP_CHARACTERS, sheet_below
from whittle_common.readers.formats.header import Top
from whittle_common.readers.formats.layouts import SWF
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.sheet import BETWEEN_CELLS, Block, Sheet

FIELDS = (
    *("job_number", "submit_time_s", "wait_time_s", "run_time_s", "processors"),
    *("average_cpu_time_s", "used_memory", "requested_processors", "requested_time_s"),
    *("requested_memory", "status", "user_id", "group_id", "executable", "queue", "partition"),
    *("preceding_job", "think_time_s"),
)
_RUN_TIME, _PROCESSORS, _REQUESTED = map(
    FIELDS.index, ("run_time_s", "processors", "requested_processors")
)
_FIRST_JOB = re.compile(r"^[ \t]*([^;\s].*)", re.MULTILINE)
_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?")
_UNKNOWN = re.compile(rf"(?<![^{BETWEEN_CELLS}])-1(?:\.0*)?(?![^{BETWEEN_CELLS}])")
_NO_TIME = re.compile(rf"(?<![^{BETWEEN_CELLS}])0(?:\.0*)?(?![^{BETWEEN_CELLS}])")


def swf_sheet(text: str, remarks: Remarks) -> Sheet | None:
    """None unless the first job is 18 numbers, and something else marks the file as SWF."""
    if not (job := _FIRST_JOB.search(text[:TOP_CHARACTERS])):
        return None
    cells, above = job[1].split(), text[: job.start()]
    marked = ";" in above or "-1" in cells or ".swf" in remarks.path.lower()
    if not (marked and len(cells) == len(FIELDS) and all(map(_NUMBER.fullmatch, cells))):
        return None
    jobs = "\n" * above.count("\n") + text[job.start() :]
    plain = sheet_below(jobs, " ", Top(above.count("\n"), len(FIELDS), False), remarks)
    return dataclasses.replace(
        plain, header=list(FIELDS), blocks=lambda positions: _jobs(plain, positions), layout=SWF
    )


def _jobs(plain: Sheet, positions: Sequence[int]) -> Iterator[Block]:
    needed = sorted({*positions, _PROCESSORS, _REQUESTED})
    for texts, numbers in plain.blocks(needed):
        columns = {
            at: _UNKNOWN.sub("", text) if at in (*positions, _PROCESSORS) and "-" in text else text
            for at, text in zip(needed, texts, strict=True)
        }
        if _RUN_TIME in columns:
            # The specification: times are rounded, and 0 is a job of under half a second.
            columns[_RUN_TIME] = _NO_TIME.sub("0.5", columns[_RUN_TIME])
        if "" in (used := columns[_PROCESSORS].split(BETWEEN_CELLS)):
            asked = _UNKNOWN.sub("", columns[_REQUESTED]).split(BETWEEN_CELLS)
            pairs = zip(used, asked, strict=True)
            columns[_PROCESSORS] = BETWEEN_CELLS.join(one or other for one, other in pairs)
        yield Block([columns[at] for at in positions], numbers)
