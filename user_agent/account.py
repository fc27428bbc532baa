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
    earnings: list[Floats] | None = None
    """The terms of each slot's reward, left apart so that they add up the same however hosted."""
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
    """What a recording fleet notes in each slot."""

    def __init__(self) -> None:
        self.backlog: list[int] = []
        self.earnings: list[Floats] = []
        self._granted: list[Ints] = []
        self._columns: dict[str, list[Floats]] = defaultdict(list)

    def note_grants(self, rows: Ints, **columns: Floats) -> None:
        """`columns` have a value per user, granted or not."""
        self._granted.append(rows)
        for name, values in columns.items():
            self._columns[name].append(values[rows])

    def grants(self) -> Ints:
        slots = np.repeat(np.arange(len(self._granted)), [len(rows) for rows in self._granted])
        return np.stack([slots, np.concatenate(self._granted)])

    def grant_columns(self) -> dict[str, Floats]:
        return {name: np.concatenate(parts) for name, parts in self._columns.items()}


def slot_series(accounts: Sequence[Account]) -> dict[str, Floats | Ints]:
    """Each slot's undiscounted `reward`, `backlog` and `grants`, over these recorded accounts."""
    backlog = np.sum([account.backlog for account in accounts if account.backlog is not None], 0)
    granted = np.concatenate([a.grants[0] for a in accounts if a.grants is not None])
    terms = zip(*(account.earnings or () for account in accounts), strict=True)
    return {
        "reward": np.array([math.fsum(np.concatenate(parts).tolist()) for parts in terms]),
        "backlog": backlog,
        "grants": np.bincount(granted, minlength=len(backlog)),
    }
