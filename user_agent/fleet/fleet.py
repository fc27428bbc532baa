"""The agent's core for modelled devices: an array of users that bid, work and learn."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_agent.fleet.account import Account, Diary
from user_agent.fleet.battery import Batteries
from user_agent.fleet.bidder import Bidder
from user_agent.fleet.cloud import Cloud
from user_agent.fleet.ledger import Ledger
from user_agent.fleet.queues import make_workload
from user_agent.fleet.replay import TraceWorkload
from user_agent.fleet.savings import Savings
from user_agent.fleet.sending import Quote, Sender
from user_agent.learning import STILL_LEARNERS, make_learner
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.channel import starting_guess_mj, true_link
from whittle_common.model.tasks import LastSlot, TaskView, subtasks_done
from whittle_common.model.trace import Trace
from whittle_common.model.uplink import Uplinks
from whittle_common.model.world import World
from whittle_common.protocol.messages import BandTerms, Counters, Offers, Rules

__all__ = ["Account", "Fleet"]


_Guard = Callable[[NDArray[Any]], NDArray[Any]]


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
        self._band: BandTerms | None = None
        self._world = world
        self._recording = recording
        self.names: Sequence[str] = world.devices.names
        self._bidder = Bidder(Rules.of(world.scenario), world.scenario.policy)
        self._reset()

    def _reset(self) -> None:
        devices, scenario = self._world.devices, self._world.scenario
        self.slot = 0
        self._opened = False
        self._quote: Quote | None = None
        self._workload = make_workload(self._world, self._recording)
        self._savings = Savings(self._world)
        self._learner = make_learner(scenario, starting_guess_mj(devices), devices.keys)
        self._learner_drifts = scenario.learner not in STILL_LEARNERS
        self._batteries = Batteries(devices) if "battery_j" in devices.columns else None
        self._cloud = None if scenario.cloud_price_mj is None else Cloud(scenario, len(devices))
        self._prices: Floats = np.zeros(0)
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

    def hear(self, band: BandTerms | None) -> None:
        """The terms of a shared band, from this slot on. With `cells`, they are given by cell."""
        if self._world.scenario.savings == "physical" and band is not self._band:
            self._band, self._quote = band, None

    def view(self, prices: Floats, guarded: _Guard = read_only) -> TaskView:
        quote, workload, self._prices = self._quoted(), self._workload, prices
        further = {"weight": workload.weight, "width_hz": quote.width_hz}
        if self._batteries is not None:
            further |= self._batteries.view()
        if self._cloud is not None and self._sender is not None:
            further |= self._cloud.view(workload.slots_left, self._belief_mj, quote, self._sender)
        waiting = (
            partial(workload.waiting, self.slot) if isinstance(workload, TraceWorkload) else None
        )
        return TaskView(
            self.slot,
            self.names,
            guarded(workload.slots_left),
            guarded(workload.subtasks_left),
            guarded(quote.speedup),
            guarded(workload.queued),
            guarded(quote.saving_mj),
            self._bidder.penalty,
            self._bidder.rules.discount,
            guarded(prices),
            self._last,
            self._servers,
            guarded(self._savings.rate_bps),
            self._cpu_ghz,
            self.cells,
            waiting=waiting,
            **{name: guarded(each) for name, each in further.items() if each is not None},
        )

    @property
    def able(self) -> Bools:
        """The users that may bid: those with work, of which they can send some."""
        return self._quoted().able

    def offers(self, prices: Floats) -> Offers:
        able = self.able
        if not self._bidder.is_built_in:
            return self._bidder.offers(self.view(prices), able)
        if self._sender is None and not np.count_nonzero(able):
            return Offers(able, np.zeros(0))
        return self._bidder.offers(self.view(prices, np.asarray), able)

    def idle_until(self) -> int:
        """The first slot from this one on that `rest` cannot stand in for."""
        if self._opened or self._batteries is not None or self._learner_drifts:
            return self.slot
        return self._workload.idle_until(self.slot)

    def rest(self, slots: int) -> None:
        self.slot += slots
        self._last = LastSlot.nothing(len(self.names))

    def end_slot(self, granted: Bools, width_hz: Floats | None = None) -> None:
        """On a shared band, `width_hz` is what each granted user was given."""
        granted = granted & self.able
        slot, diary, costs = self.slot, self._diary, None
        weight = self._bidder.rules.discount**slot
        sending, done, earned_mj = self._send(granted, width_hz, weight)
        self._grant_counts += granted
        if self._learner is not None and len(rows := sending.nonzero()[0]):
            self._learner.observe(slot, rows, self._savings.observe(slot, rows))
        if diary is not None:
            widths = {}
            if self._world.scenario.band_hz:
                widths["band_hz"] = np.zeros(len(granted)) if width_hz is None else width_hz
            diary.note(slot, self._workload.backlog, granted.nonzero()[0], **widths)
            diary.earnings.append((slot, earned_mj[sending]))
        rows, unfinished, weights = self._workload.work(slot, done)
        if len(rows):
            costs = self._ledger.settle(rows, unfinished, self._bidder.penalty, weight, weights)
        if diary is not None and costs is not None:
            diary.earnings.append((slot, -costs))
        self._last = LastSlot(granted, rows, unfinished)
        self.slot += 1
        self._opened = False

    def _send(
        self, granted: Bools, width_hz: Floats | None, weight: float
    ) -> tuple[Bools, Ints | int, Floats]:
        """Who sends a batch, how many subtasks each user gets done, and what senders earn."""
        left, speedup = self._workload.subtasks_left, self._world.devices.speedup
        if self._sender is None:
            if not np.count_nonzero(granted):
                return granted, 1, self._savings.true_mj
            earned_mj = self._savings.true_mj * granted
            self._ledger.credit(earned_mj, left, speedup, weight)
            return granted, subtasks_done(speedup, granted), earned_mj
        batches = self._sender.batches(None if width_hz is None else width_hz * granted)
        sending = granted & (batches.subtasks > 0)
        fee_mj: Floats = np.zeros(len(granted))
        if self._cloud is not None:
            others = self._reachable & ~granted
            going = self._cloud.take(self.view(self._prices), self._bidder.traits.cloud, others)
            sending, fee_mj = sending | going, np.where(going, self._cloud.price_mj, 0.0)
            self._ledger.charge(fee_mj, weight)
        saving_mj = batches.saving_mj(self._savings.true_mj) * sending
        self._ledger.credit(saving_mj, left, np.maximum(batches.subtasks, 1), weight)
        done = subtasks_done(batches.subtasks, sending)
        if self._batteries is not None:
            done *= ~self._batteries.pay(self.slot, batches, sending, left)
        return sending, done, saving_mj - fee_mj

    def counters(self, edges: Sequence[int]) -> list[Counters]:
        return self._ledger.counters(edges)

    @property
    def totals(self) -> Floats:
        """As in Ledger."""
        return self._ledger.totals

    @property
    def grants_used(self) -> int:
        return int(self._grant_counts.sum())

    @property
    def last(self) -> LastSlot:
        return self._last

    def latencies(self, run: int = 0) -> dict[int, int]:
        return self._workload.latencies(self.slot, run)

    def account(self) -> Account:
        latencies = self.latencies()
        counts = {}
        if self._batteries is not None:
            counts["flat_users"] = self._batteries.went_flat.astype(np.int64)
        if self._cloud is not None:
            counts["cloud_batches"] = self._cloud.batches
        account = Account(self.totals, self._grant_counts, counts=counts, latencies=latencies)
        diary, world = self._diary, self._world
        if diary is None:
            return account
        tasks = self._workload.record(self.slot)
        drawn, rate_bps = self._links_at_arrival(tasks)
        links = Uplinks.of(world.devices, np.nan_to_num(rate_bps), tasks.user)
        saving_mj = np.where(np.isnan(tasks.saving_mj), drawn, tasks.saving_mj)
        return dataclasses.replace(
            account,
            tasks=dataclasses.replace(tasks, saving_mj=saving_mj),
            grants=diary.grants(),
            backlog=diary.backlog(self.slot),
            earnings=diary.earnings,
            task_columns={"gain_db": links.gain_db} if world.scenario.band_hz else {},
            grant_columns=diary.grant_columns(),
        )

    def _links_at_arrival(self, tasks: Trace) -> Floats:
        return true_link(self._world.devices, self._world.radio, tasks.user, tasks.arrival)

    def _quoted(self) -> Quote:
        """What a grant would bring in the open slot, as far as each user knows."""
        self._open_slot()
        if self._quote is None:
            devices, band = self._world.devices, self._band
            self._sender: Sender | None = None
            self._quote = Quote(devices.speedup, self._belief_mj, self._reachable)
            if band or self._batteries or self._cloud or devices.scenario.limits_uplink:
                link = (self._savings.rate_bps, self._workload.subtasks_left)
                self._sender = Sender(devices, *link, self._batteries, band and band.of(self.cells))
                self._quote = self._sender.quote(self._belief_mj, self._reachable)
        return self._quote

    def _open_slot(self) -> None:
        if self._opened:
            return
        self._opened, self._quote = True, None
        redrawn = self._savings.update(self.slot, self._workload.start(self.slot))
        self._reachable = (self._workload.subtasks_left > 0) & self._savings.reachable
        self._belief_mj = self._savings.true_mj
        if self._learner is not None:
            if len(redrawn):
                self._learner.restart(redrawn)
            self._belief_mj = self._learner.estimate(self.slot)
            self._ledger.judge(self._belief_mj - self._savings.true_mj, self._reachable)
