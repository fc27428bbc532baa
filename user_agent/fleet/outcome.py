"""What a fleet hands back after a run, and the record from which the tables are made."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.devices import Devices
from whittle_common.model.scenario import Scenario
from whittle_common.model.trace import Trace
from whittle_common.model.uplink import Uplinks


@dataclass(frozen=True)
class SiteTotals:
    """Where users that can change sites have been. Figures are a Ledger's totals, then grants."""

    site: Ints
    """Each user's last."""
    earlier_by_user: Floats
    earlier_by_site: Floats
    """The figures of the visits that a handover ended."""
    user_slots: Ints
    arrivals: Ints
    """Like `user_slots`, by site."""
    moves: Ints | None
    """If recorded, three rows: each handover's slot, user and new site."""


@dataclass(frozen=True)
class FleetOutcome:
    """What happened to a fleet's users. All but the counts come only from a recording fleet."""

    totals: Floats
    """As in Ledger."""
    grant_counts: Ints
    tasks: Trace | None = None
    grants: Ints | None = None
    """Two rows, slot and user."""
    series: dict[str, Ints] = field(default_factory=dict)
    """Figures by slot. `backlog` is the subtasks that wait at its start, in queued tasks too."""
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
    site_totals: SiteTotals | None = None
    energy_used_mj: Floats | None = None
    """By each user, whether recording or not. None unless savings are physical."""


class Recorder:
    """What a recording fleet notes in each slot that it does not skip."""

    def __init__(self, scenario: Scenario) -> None:
        self._earnings: list[tuple[int, Floats]] = []
        self._slots: list[int] = []
        self._figures: dict[str, list[float]] = defaultdict(list)
        self._granted: list[Ints] = []
        self._widths_hz: list[Floats] | None = [] if scenario.band_hz else None

    def note(
        self, slot: int, granted: Bools, width_hz: Floats | None, figures: Mapping[str, float]
    ) -> None:
        self._slots.append(slot)
        self._granted.append(rows := granted.nonzero()[0])
        if self._widths_hz is not None:
            self._widths_hz.append(np.zeros(len(rows)) if width_hz is None else width_hz[rows])
        for name, figure in figures.items():
            self._figures[name].append(figure)

    def earn(self, slot: int, amounts: Floats) -> None:
        self._earnings.append((slot, amounts))

    def added_to(
        self, outcome: FleetOutcome, devices: Devices, tasks: Trace, links: Floats, slots: int
    ) -> FleetOutcome:
        """`links` has each task's saving and rate as it arrived."""
        drawn_mj, rate_bps = links
        saving_mj = np.where(np.isnan(tasks.saving_mj), drawn_mj, tasks.saving_mj)
        granted_in = np.repeat(np.array(self._slots, np.int64), list(map(len, self._granted)))
        series = {"backlog": np.zeros(slots, np.int64)}
        if devices.scenario.cloud_price_mj is not None:
            series["cloud_batches"] = np.zeros(slots, np.int64)
        for name, figures in self._figures.items():
            series.setdefault(name, np.zeros(slots, type(figures[0])))[self._slots] = figures
        outcome = replace(
            outcome,
            tasks=replace(tasks, saving_mj=saving_mj),
            grants=np.stack([granted_in, np.concatenate([granted_in[:0], *self._granted])]),
            series=series,
            earnings=self._earnings,
        )
        if self._widths_hz is None:
            return outcome
        uplinks = Uplinks.of(devices, np.nan_to_num(rate_bps), tasks.user)
        return replace(
            outcome,
            task_columns={"gain_db": uplinks.gain_db},
            grant_columns={"band_hz": np.concatenate([np.zeros(0), *self._widths_hz])},
        )


def slot_series(outcomes: Sequence[FleetOutcome]) -> dict[str, Floats | Ints]:
    """Each slot's figures over these recorded outcomes: the undiscounted `reward`, the `backlog`
    and `grants`; with batteries `flat_users` and their `charge_j`; with a cloud `cloud_batches`."""
    sums = {name: np.sum([o.series[name] for o in outcomes], 0) for name in outcomes[0].series}
    backlog = sums.pop("backlog")
    granted = np.concatenate([o.grants[0] for o in outcomes if o.grants is not None])
    terms: dict[int, list[float]] = defaultdict(list)
    for outcome in outcomes:
        for slot, amounts in outcome.earnings or ():
            terms[slot] += amounts.tolist()
    reward = np.zeros(len(backlog))
    reward[list(terms)] = list(map(math.fsum, terms.values()))
    if "charge_uj" in sums:
        sums["charge_j"] = sums.pop("charge_uj") / 1e6
    grants = np.bincount(granted, minlength=len(backlog))
    return {"reward": reward, "backlog": backlog, "grants": grants, **sums}
