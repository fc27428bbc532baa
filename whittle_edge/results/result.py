"""The outcome of a run, put together from the outcomes of its agents."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_agent.fleet.outcome import FleetOutcome
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import World
from whittle_common.protocol.messages import Counters
from whittle_common.protocol.summary import outcome_summary
from whittle_edge.results.by_site import BySite
from whittle_edge.results.figures import fairness_figures, latency_figures
from whittle_edge.results.record import TABLES, RunRecord
from whittle_edge.results.run_folder import write_run_folder
from whittle_edge.results.snapshots import Snapshots
from whittle_edge.results.table import Table, html_table
from whittle_edge.results.tabulation import Tabulation, ratio
from whittle_edge.results.wording import SITE_HEADER, site_lines, summary_lines


class Result:
    """A finished run. Its tables are dicts of equally long arrays, ready for a data frame."""

    def __init__(
        self,
        world: World,
        accounts: Sequence[tuple[Ints, FleetOutcome]],
        prices: Sequence[Floats] = (),
    ) -> None:
        """`accounts`, a released name, has each fleet's outcome with its users' rows."""
        self._world, self._prices = world, prices
        self._outcomes = accounts
        self._totals = np.zeros((len(Counters._fields), len(world.devices)))
        self._grant_counts = np.zeros(len(world.devices), np.int64)
        self._counts = {key: np.zeros_like(self._grant_counts) for key in accounts[0][1].counts}
        self._latencies = Counter[int]()
        self._used_mj = np.full(len(world.devices), np.nan)
        for rows, outcome in accounts:
            self._totals[:, rows], self._grant_counts[rows] = outcome.totals, outcome.grant_counts
            self._latencies.update(outcome.latencies)
            if outcome.energy_used_mj is not None:
                self._used_mj[rows] = outcome.energy_used_mj
            for key, counts in outcome.counts.items():
                self._counts[key][rows] = counts

    def __repr__(self) -> str:
        return f"Result({self.summary})"

    def _repr_html_(self) -> str:
        sites, note = site_lines(self.summary)
        by_site = html_table(sites, SITE_HEADER, note) if sites else ""
        return html_table(summary_lines(self.summary)) + by_site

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
            "policy": str(scenario.policy),
            "learner": str(scenario.learner),
            "seed": scenario.seed,
            **self._figures(slice(None)),
            **latency_figures(self._latencies),
        }
        if (skipped := world.skipped) is not None:
            summary |= {"skipped_rows": sum(skipped.values()), "skipped_by_cause": dict(skipped)}
        if world.map:
            summary |= {key: summary.get(key, 0) for key in ("handovers", "ping_pongs")}
            figures = np.vstack([self._totals, self._grant_counts], dtype=np.float64)
            summary["sites"] = self._by_site.summaries(figures, self._figures)
        return summary

    @property
    def latencies(self) -> dict[int, int]:
        """How many tasks finished in each number of slots. It needs no record."""
        return dict(sorted(self._latencies.items()))

    @cached_property
    def devices(self) -> Table:
        """A row per user, as in devices.csv."""
        devices = self._world.devices
        first = {
            "user": self._names,
            "cpu_ghz": devices.columns["cpu_ghz"],
            "speedup": devices.speedup,
            "distance_m": devices.columns["distance_m"],
        }
        columns = Table(first | devices.columns)
        if self._world.map:
            columns["site"] = np.empty(len(devices), object)
            for site in self._world.sites:
                columns["site"][site.rows] = site.name
        return columns

    @cached_property
    def tasks(self) -> Table:
        """A row per task that arrived, as in tasks.csv.

        `unfinished` is None while the task is open, and `finished` NaN unless all of it was done.
        """
        return self._tabulation.tasks()

    @cached_property
    def grants(self) -> Table:
        """A row per grant, by slot and then by name, as in grants.csv."""
        return self._tabulation.grants(self._by_site.names_at if self._world.map else None)

    @cached_property
    def handovers(self) -> Table:
        """A row per handover, by slot and then by name, as in handovers.csv."""
        return self._tabulation.handovers(self._by_site)

    @cached_property
    def users(self) -> Table:
        """What became of each user, as in users.csv. A ratio or a mean of nothing is NaN."""
        totals = dict(zip(Counters._fields, self._totals, strict=True))
        ended = totals["completed"] + totals["missed"]
        latency = self._tabulation.mean_latency_slots()
        columns = {
            "user": self._names,
            "tasks": ended.astype(np.int64),
            "completed": totals["completed"].astype(np.int64),
            "completion_ratio": ratio(totals["completed"], ended),
            "reward": totals["discounted_reward"].copy(),
            "energy_saved_j": totals["energy_saved_mj"] / 1000,
            "grants": self._grant_counts.copy(),
            "mean_latency_slots": latency,
        }
        # Later columns go last, so that a script that counts the earlier ones still works.
        later = {"energy_used_j": self._used_mj / 1000, "latency_mean_slots": latency.copy()}
        return Table(columns | self._counts | later)

    @cached_property
    def slots(self) -> Table:
        """A row per slot, as in slots.csv."""
        return self._tabulation.slots(self._prices, len(self._world.sites))

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the run folder that `--out` does."""
        tables = {name: getattr(self, name) for name in TABLES}
        if self._world.roaming is not None:
            tables["handovers"] = self.handovers
        sites = self._world.map
        snapshots = None if sites is None else Snapshots.of(self._world, self._by_site.itinerary)
        write_run_folder(
            RunRecord(self.scenario, self.summary, tables, sites, snapshots), folder, force
        )

    @cached_property
    def _names(self) -> NDArray[np.object_]:
        return np.array(self._world.devices.names, dtype=object)

    @cached_property
    def _tabulation(self) -> Tabulation:
        return Tabulation(self._names, self._outcomes)

    @cached_property
    def _by_site(self) -> BySite:
        return BySite(self._world, self._outcomes)

    def _figures(self, rows: Ints | slice) -> dict[str, Any]:
        totals = self._totals[:, rows]
        counters = Counters(*(math.fsum(row.tolist()) for row in totals))
        by_user = dict(zip(Counters._fields, totals, strict=True))
        used_j = math.fsum(self._used_mj[rows].tolist()) / 1000
        is_physical = self._world.scenario.savings == "physical"
        return (
            outcome_summary(counters, int(self._grant_counts[rows].sum()))
            | fairness_figures(by_user["completed"], by_user["missed"])
            | {key: int(counts[rows].sum()) for key, counts in self._counts.items()}
            | {"energy_used_j": used_j if is_physical else None}
        )
