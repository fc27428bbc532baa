"""The agent's core for modelled devices: an array of users that bid, work and learn."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_agent.account import Account, Diary
from user_agent.bidder import Bidder
from user_agent.learning import make_learner
from user_agent.ledger import Ledger
from user_agent.savings import Savings
from user_agent.workload import GeneratedWorkload, TraceWorkload, Workload
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.channel import starting_guess_mj, true_saving_mj
from whittle_common.model.tasks import LastSlot, TaskView
from whittle_common.model.world import World
from whittle_common.protocol.messages import Counters, Offers, Rules

__all__ = ["Account", "Fleet"]


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view


class Fleet:
    """Call `offers`, then `end_slot`, once a slot. A lone device is a fleet of one."""

    def __init__(
        self,
        world: World,
        recording: bool = False,
        servers: int | None = None,
        cells: Ints | None = None,
    ) -> None:
        """With `cells`, each user's cell, `offers` takes a row of prices per cell."""
        self._servers, self.cells = servers, cells
        self._cpu_ghz = read_only(world.devices.columns["cpu_ghz"])
        self._speedup = read_only(world.devices.speedup)
        self._world = world
        self._recording = recording
        self.names: Sequence[str] = world.devices.names
        self._bidder = Bidder(Rules.of(world.scenario), world.scenario.policy)
        self._reset()

    def _reset(self) -> None:
        devices, trace = self._world.devices, self._world.trace
        self.slot = 0
        self._opened = False
        self._workload: Workload = (
            GeneratedWorkload(devices, self._recording)
            if trace is None
            else TraceWorkload(devices, trace)
        )
        self._savings = Savings(self._world)
        self._learner = make_learner(devices.scenario, starting_guess_mj(devices), devices.keys)
        self._ledger = Ledger(len(devices))
        self._last = LastSlot.nothing(len(devices))
        self._grant_counts = np.zeros(len(devices), np.int64)
        self._diary = Diary() if self._recording else None

    def adopt(self, rules: Rules, pace_s: float | None, from_start: bool) -> None:
        """Follow a server's rules; `from_start` drops what happened before joining it."""
        self._servers, rules = rules.servers, dataclasses.replace(rules, servers=None)
        if rules != self._bidder.rules:
            self._bidder = Bidder(rules, self._world.scenario.policy)
        self._bidder.prepare()
        if from_start and self.slot:
            self._reset()

    def view(self, prices: Floats) -> TaskView:
        self._open_slot()
        return TaskView(
            self.slot,
            self.names,
            read_only(self._workload.slots_left),
            read_only(self._workload.subtasks_left),
            self._speedup,
            read_only(self._workload.queued),
            read_only(self._belief_mj),
            self._bidder.penalty,
            self._bidder.rules.discount,
            read_only(prices),
            self._last,
            self._servers,
            read_only(self._savings.rate_bps),
            self._cpu_ghz,
            self.cells,
        )

    @property
    def able(self) -> Bools:
        """The users that may bid: those with work, and not in an outage."""
        self._open_slot()
        return self._able

    def offers(self, prices: Floats) -> Offers:
        return self._bidder.offers(self.view(prices), self._able)

    def end_slot(self, granted: Bools) -> None:
        granted = granted & self.able
        weight = self._bidder.rules.discount**self.slot
        saving_mj = self._savings.true_mj * granted
        speedup = self._world.devices.speedup
        self._ledger.credit(saving_mj, self._workload.subtasks_left, speedup, weight)
        self._grant_counts += granted
        if self._learner is not None and len(rows := granted.nonzero()[0]):
            self._learner.observe(self.slot, rows, self._savings.observe(self.slot, rows))
        if self._diary is not None:
            self._diary.backlog.append(self._workload.backlog)
        rows, unfinished = self._workload.work(self.slot, granted)
        if len(rows):
            self._ledger.settle(rows, unfinished, self._bidder.penalty, weight)
        if self._diary is not None:
            self._diary.note_grants(winners := granted.nonzero()[0])
            costs = self._bidder.penalty(unfinished[unfinished > 0])
            self._diary.earnings.append(np.concatenate([saving_mj[winners], -costs]))
        self._last = LastSlot(granted, rows, unfinished)
        self.slot += 1
        self._opened = False

    def counters(self, edges: Sequence[int]) -> list[Counters]:
        return self._ledger.counters(edges)

    @property
    def totals(self) -> Floats:
        """As in Ledger."""
        return self._ledger.totals

    @property
    def grants_used(self) -> int:
        return int(self._grant_counts.sum())

    def account(self) -> Account:
        latencies = self._workload.latencies(self.slot)
        account = Account(self.totals, self._grant_counts, latencies=latencies)
        diary, world = self._diary, self._world
        if diary is None:
            return account
        tasks = self._workload.record(self.slot)
        drawn = true_saving_mj(world.devices, world.radio, tasks.user, tasks.arrival)
        saving_mj = np.where(np.isnan(tasks.saving_mj), drawn, tasks.saving_mj)
        return dataclasses.replace(
            account,
            tasks=dataclasses.replace(tasks, saving_mj=saving_mj),
            grants=diary.grants(),
            backlog=np.array(diary.backlog),
            earnings=diary.earnings,
            grant_columns=diary.grant_columns(),
        )

    def _open_slot(self) -> None:
        if self._opened:
            return
        self._opened = True
        redrawn = self._savings.update(self.slot, self._workload.start(self.slot))
        self._able = (self._workload.subtasks_left > 0) & self._savings.reachable
        self._belief_mj = self._savings.true_mj
        if self._learner is not None:
            if len(redrawn):
                self._learner.restart(redrawn)
            self._belief_mj = self._learner.estimate(self.slot)
            self._ledger.judge(self._belief_mj - self._savings.true_mj, self._able)
