"""Joins what each fleet recorded into tables that do not depend on how users were hosted."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_agent.fleet.outcome import FleetOutcome, slot_series
from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.trace import NEVER, STILL_OPEN, Trace
from whittle_edge.results.by_site import BySite
from whittle_edge.results.table import Table


class Tabulation:
    """Each outcome comes with the rows of its users among `names`."""

    def __init__(self, names: NDArray[np.object_], outcomes: Sequence[tuple[Ints, FleetOutcome]]):
        self._names = names
        self._rows = [rows for rows, _ in outcomes]
        self._outcomes = [outcome for _, outcome in outcomes]
        if any(outcome.tasks is None for outcome in self._outcomes):
            raise InputError("this run kept only its summary; run it with record=True for tables")

    def tasks(self) -> Table:
        order = np.lexsort((self._name_order[self._trace.user], self._trace.arrival))
        trace = self._trace.take(order)
        unfinished = trace.unfinished.astype(object)
        unfinished[trace.unfinished == STILL_OPEN] = None
        columns = {
            "user": self._names[trace.user],
            "arrival": trace.arrival,
            "duration": trace.duration,
            "subtasks": trace.subtasks,
            "saving_mj": trace.saving_mj,
            "unfinished": unfinished,
            "finished": np.where(trace.finished == NEVER, np.nan, trace.finished),
        }
        if trace.weight is not None:
            columns["weight"] = trace.weight
        further = _joined([outcome.task_columns for outcome in self._outcomes], order)
        return Table(columns | further, gapped=("unfinished", "finished"))

    def grants(self, site_of: Callable[[Ints, Ints], NDArray[np.object_]] | None) -> Table:
        parts = self._each("grants")
        slot = np.concatenate([grants[0] for _, grants in parts])
        user = np.concatenate([rows[grants[1]] for rows, grants in parts])
        order = np.lexsort((self._name_order[user], slot))
        further = _joined([outcome.grant_columns for outcome in self._outcomes], order)
        slot, user = slot[order], user[order]
        where = {} if site_of is None else {"site": site_of(user, slot)}
        return Table({"slot": slot, "user": self._names[user], **where, **further})

    def handovers(self, sites: BySite) -> Table:
        slot, user, _ = sites.moves[
            :, np.lexsort((self._name_order[sites.moves[1]], sites.moves[0]))
        ]
        ends = {"from_site": sites.names_at(user, slot - 1), "to_site": sites.names_at(user, slot)}
        return Table({"slot": slot, "user": self._names[user], **ends})

    def slots(self, prices: Sequence[Floats], sites: int) -> Table:
        """`prices` have a row per slot, and may have a column per site. Those left out are 0."""
        series = slot_series(self._outcomes)
        price = np.array([math.fsum(row) / sites for row in np.column_stack(prices).tolist()])
        first = {"slot": np.arange(len(price)), "reward": series["reward"], "price": price}
        return Table(first | series)

    def mean_latency_slots(self) -> Floats:
        """Of each user's finished tasks; NaN without any."""
        done = self._trace.take((self._trace.finished != NEVER).nonzero()[0])
        total, count = (
            np.bincount(done.user, weights, len(self._names)) for weights in (done.latency, None)
        )
        return ratio(total, count)

    @cached_property
    def _trace(self) -> Trace:
        parts = self._each("tasks")
        return Trace.join([dataclasses.replace(t, user=rows[t.user]) for rows, t in parts])

    @cached_property
    def _name_order(self) -> Ints:
        return np.argsort(np.argsort(self._names))

    def _each(self, record: str) -> list[tuple[Ints, Any]]:
        return list(zip(self._rows, (getattr(a, record) for a in self._outcomes), strict=True))


def ratio(part: NDArray[Any], whole: NDArray[Any]) -> Floats:
    """NaN where the whole is 0."""
    return np.asarray(np.divide(part, whole, out=np.full(len(whole), np.nan), where=whole > 0))


def _joined(parts: Sequence[dict[str, Floats]], order: Ints) -> dict[str, Floats]:
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
