"""The outcome of a run, put together from the accounts of its agents."""

import dataclasses
import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_agent.fleet import Account
from whittle_common.base.arrays import Ints
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.model.trace import STILL_OPEN, Trace
from whittle_common.model.world import World
from whittle_common.protocol.messages import Counters
from whittle_common.protocol.summary import outcome_summary
from whittle_edge.results.record import Columns, RunRecord
from whittle_edge.results.run_folder import write_run_folder


class Result:
    """A finished run. Its tables are dicts of equally long arrays, ready for a data frame."""

    def __init__(self, world: World, accounts: Sequence[tuple[Ints, Account]]) -> None:
        self._world = world
        self._accounts = accounts
        self._totals = np.zeros((len(Counters._fields), len(world.devices)))
        self._grant_counts = np.zeros(len(world.devices), np.int64)
        for rows, account in accounts:
            self._totals[:, rows], self._grant_counts[rows] = account.totals, account.grant_counts

    def __repr__(self) -> str:
        return f"Result({self.summary})"

    @cached_property
    def scenario(self) -> Scenario:
        """The scenario with the sizes that were left open filled in."""
        world = self._world
        servers = world.scenario.servers if world.map else world.sites[0].servers
        return world.scenario.replace(users=len(world.devices), servers=servers, slots=world.slots)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints. On a map it also has `sites`, a list of each site's figures."""
        world, scenario = self._world, self._world.scenario
        summary = {
            "users": len(world.devices),
            "servers": sum(site.servers for site in world.sites),
            "slots": world.slots,
            "policy": scenario.policy,
            "learner": scenario.learner,
            "seed": scenario.seed,
            **self._outcome(slice(None)),
        }
        if world.map:
            summary["sites"] = [
                {"site": site.name, "users": len(site.rows), "servers": site.servers}
                | self._outcome(site.rows)
                for site in world.sites
            ]
        return summary

    @cached_property
    def devices(self) -> Columns:
        """A row per user, as in devices.csv."""
        devices = self._world.devices
        first = {
            "user": self._names,
            "cpu_ghz": devices.columns["cpu_ghz"],
            "speedup": devices.speedup,
            "distance_m": devices.columns["distance_m"],
        }
        columns: Columns = first | devices.columns
        if self._world.map:
            columns["site"] = np.empty(len(devices), object)
            for site in self._world.sites:
                columns["site"][site.rows] = site.name
        return columns

    @cached_property
    def tasks(self) -> Columns:
        """A row per task that arrived, as in tasks.csv. `unfinished` is None while still open."""
        parts = []
        for rows, account in self._accounts:
            tasks = _recorded(account.tasks)
            parts.append(dataclasses.replace(tasks, user=rows[tasks.user]))
        trace = Trace.join(parts)
        trace = trace.take(np.lexsort((self._name_order[trace.user], trace.arrival)))
        unfinished = trace.unfinished.astype(object)
        unfinished[trace.unfinished == STILL_OPEN] = None
        return {
            "user": self._names[trace.user],
            "arrival": trace.arrival,
            "duration": trace.duration,
            "subtasks": trace.subtasks,
            "saving_mj": trace.saving_mj,
            "unfinished": unfinished,
        }

    @cached_property
    def grants(self) -> Columns:
        """A row per grant, by slot and then by name, as in grants.csv."""
        parts = [(rows, _recorded(account.grants)) for rows, account in self._accounts]
        slot = np.concatenate([grants[0] for _, grants in parts])
        user = np.concatenate([rows[grants[1]] for rows, grants in parts])
        order = np.lexsort((self._name_order[user], slot))
        return {"slot": slot[order], "user": self._names[user[order]]}

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the run folder that `--out` does."""
        tables = {"devices": self.devices, "tasks": self.tasks, "grants": self.grants}
        write_run_folder(
            RunRecord(self.scenario, self.summary, tables, self._world.map), folder, force
        )

    @cached_property
    def _names(self) -> NDArray[np.object_]:
        return np.array(self._world.devices.names, dtype=object)

    @cached_property
    def _name_order(self) -> Ints:
        return np.argsort(np.argsort(self._names))

    def _outcome(self, rows: Ints | slice) -> dict[str, Any]:
        counters = Counters(*(math.fsum(row.tolist()) for row in self._totals[:, rows]))
        return outcome_summary(counters, int(self._grant_counts[rows].sum()))


def _recorded(table: Any) -> Any:
    if table is None:
        raise InputError("this run kept only its summary; run it with record=True for its tables")
    return table
