"""What a fleet hands back after a run, and the diary from which the tables are made."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.trace import Trace


@dataclass(frozen=True)
class Stays:
    """Where users that can change sites have been. Figures are a Ledger's totals, then grants."""

    site: Ints
    """Each user's last."""
    earlier_by_user: Floats
    earlier_by_site: Floats
    """The figures of the stays that a handover ended."""
    user_slots: Ints
    arrivals: Ints
    """Like `user_slots`, by site."""
    moves: Ints | None
    """If recorded, three rows: each handover's slot, user and new site."""


@dataclass(frozen=True)
class Account:
    """What happened to a fleet's users. All but the counts come only from a recording fleet."""

    totals: Floats
    """As in Ledger."""
    grant_counts: Ints
    tasks: Trace | None = None
    grants: Ints | None = None
    """Two rows, slot and user."""
    backlog: Ints | None = None
    """The subtasks that wait at the start of each slot, in queued tasks too."""
    earnings: list[tuple[int, Floats]] | None = None
    """Slots with terms of their reward, left apart so that they add up the same however hosted."""
    counts: dict[str, Ints] = field(default_factory=dict)
    """Further figures of the summary, by key: a number per user, to be added up."""
    task_columns: dict[str, Floats] = field(default_factory=dict)
    """Further columns of tasks.csv, in the order of `tasks`."""
    grant_columns: dict[str, Floats] = field(default_factory=dict)
    """Further columns of grants.csv, in the order of `grants`."""
    latencies: dict[int, int] = field(default_factory=dict)
    """How many tasks finished in each number of slots, whether recording or not."""
    stays: Stays | None = None


class Diary:
    """What a recording fleet notes in each slot that it does not skip."""

    def __init__(self) -> None:
        self.earnings: list[tuple[int, Floats]] = []
        self._slots: list[int] = []
        self._backlog: list[int] = []
        self._granted: list[Ints] = []
        self._columns: dict[str, list[Floats]] = defaultdict(list)

    def note(self, slot: int, backlog: int, granted: Ints, **columns: Floats) -> None:
        """`columns` have a value per user, granted or not."""
        self._slots.append(slot)
        self._backlog.append(backlog)
        self._granted.append(granted)
        for name, values in columns.items():
            self._columns[name].append(values[granted])

    def backlog(self, slots: int) -> Ints:
        series = np.zeros(slots, np.int64)
        series[self._slots] = self._backlog
        return series

    def grants(self) -> Ints:
        slots = np.repeat(np.array(self._slots, np.int64), [len(rows) for rows in self._granted])
        return np.stack([slots, np.concatenate([slots[:0], *self._granted])])

    def grant_columns(self) -> dict[str, Floats]:
        return {name: np.concatenate(parts) for name, parts in self._columns.items()}


def slot_series(accounts: Sequence[Account]) -> dict[str, Floats | Ints]:
    """Each slot's undiscounted `reward`, `backlog` and `grants`, over these recorded accounts."""
    backlog = np.sum([account.backlog for account in accounts if account.backlog is not None], 0)
    granted = np.concatenate([a.grants[0] for a in accounts if a.grants is not None])
    terms: dict[int, list[float]] = defaultdict(list)
    for account in accounts:
        for slot, amounts in account.earnings or ():
            terms[slot] += amounts.tolist()
    reward = np.zeros(len(backlog))
    reward[list(terms)] = list(map(math.fsum, terms.values()))
    return {
        "reward": reward,
        "backlog": backlog,
        "grants": np.bincount(granted, minlength=len(backlog)),
    }
