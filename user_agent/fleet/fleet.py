"""The agent's core for modelled devices: an array of users that bid, work and learn.

It only puts a slot's steps in order. The workload has the tasks, the savings the channel, the
beliefs the learner, the scarcity the radio, batteries and cloud, and the bidder the policy.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_agent.fleet.beliefs import Beliefs
from user_agent.fleet.bidder import Bidder
from user_agent.fleet.ledger import Ledger
from user_agent.fleet.outcome import FleetOutcome, Recorder
from user_agent.fleet.queues import make_workload
from user_agent.fleet.savings import Savings
from user_agent.fleet.sending import OpenSlot, Quote, Scarcity
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.tasks import LastSlot, TaskView, read_only, terms_of_cells
from whittle_common.model.world import World
from whittle_common.protocol.messages import BandTerms, Counters, Offers, Rules


class Fleet:
    """Call `offers`, then `end_slot`, once a slot. A lone device is a fleet of one."""

    def __init__(
        self,
        world: World,
        recording: bool = False,
        servers: int | Ints | None = None,
        cells: Ints | None = None,
    ) -> None:
        """With `cells`, each user's cell, servers, prices and a band's terms are given by cell."""
        scenario = world.scenario
        self._world, self._recording, self._servers, self.cells = world, recording, servers, cells
        self._band: BandTerms | None = None
        self._cpu_ghz = read_only(world.devices.columns["cpu_ghz"])
        self._keys = read_only(world.devices.keys)
        self.names: Sequence[str] = world.devices.names
        self.bidder = Bidder(Rules.of(scenario), scenario.policy, scenario.penalty)
        self._reset()

    def _reset(self) -> None:
        devices = self._world.devices
        self.slot = 0
        self.last = LastSlot.nothing(len(devices))
        self._now: OpenSlot | None = None
        self._quote: Quote | None = None
        self._prices: Floats = np.zeros(0)
        self._ledger = Ledger(len(devices))
        self._grant_counts = np.zeros(len(devices), np.int64)
        self._workload = make_workload(self._world, self._recording)
        self._savings = self._make_savings()
        self._beliefs = Beliefs(devices, self._savings, self._ledger)
        self._scarcity = Scarcity(devices)
        self._recorder = Recorder(devices.scenario) if self._recording else None

    def _make_savings(self) -> Savings:
        return Savings(self._world)

    def adopt(self, rules: Rules, pace_s: float | None, from_start: bool) -> None:
        """Follow a server's rules; `from_start` drops what happened before joining it."""
        self._servers, rules = rules.servers, dataclasses.replace(rules, servers=None)
        if rules != self.bidder.rules:
            self.bidder = Bidder(rules, self._world.scenario.policy, self._world.scenario.penalty)
        self.bidder.prepare()
        if from_start and self.slot:
            self._reset()

    def hear(self, band: BandTerms | None) -> None:
        """The terms of a shared band, from this slot on."""
        if self._world.scenario.savings == "physical" and band is not self._band:
            self._band, self._quote = band, None

    @property
    def able(self) -> Bools:
        """The users that may bid: those with work, of which they can send some."""
        return self._quoted().able

    def offers(self, prices: Floats) -> Offers:
        able, bidder, self._prices = self.able, self.bidder, prices
        if bidder.traits.per_user and not np.count_nonzero(able):
            return Offers(able, np.zeros(0))
        return bidder.offers(
            self.view(prices, np.asarray if bidder.is_built_in else read_only), able
        )

    def view(
        self, prices: Floats, guarded: Callable[[NDArray[Any]], NDArray[Any]] = read_only
    ) -> TaskView:
        """The open slot, as a policy sees it."""
        quote, workload, self._prices = self._quoted(), self._workload, prices
        further = quote.fields()
        if workload.weight is not None:
            further["weight"] = workload.weight
        prices, servers, cells = guarded(prices), self._servers, self.cells
        if cells is not None and len(cells) == 1:
            # A lone user keeps its policy's state from cell to cell, as it does live.
            prices, servers, cells = prices[cells[0]], int(np.asarray(servers)[cells[0]]), None
        prices, servers, cells = terms_of_cells(prices, servers, cells)
        return TaskView(
            slot=self.slot,
            names=self.names,
            slots_left=guarded(workload.slots_left),
            subtasks_left=guarded(workload.subtasks_left),
            speedup=guarded(quote.speedup),
            queued=guarded(workload.queued),
            saving_mj=guarded(quote.saving_mj),
            penalty=self.bidder.penalty,
            discount=self.bidder.rules.discount,
            prices=prices,
            last=self.last,
            servers=servers,
            rate_bps=guarded(self._savings.rate_bps),
            cpu_ghz=self._cpu_ghz,
            cells=cells,
            waiting=workload.waiting_in(self.slot),
            keys=self._keys,
            **{name: guarded(each) for name, each in further.items()},
        )

    def end_slot(self, granted: Bools, width_hz: Floats | None = None) -> None:
        """On a shared band, `width_hz` is what each granted user was given."""
        quote, slot, workload = self._quoted(), self.slot, self._workload
        granted, discount = granted & quote.able, self.bidder.rules.discount**slot
        sent = quote.send(granted, width_hz, self._ledger, discount)
        self._grant_counts += granted
        self._beliefs.observe(slot, sent.sending)
        if self._recorder is not None:
            figures = {"backlog": workload.backlog} | self._scarcity.slot_figures()
            self._recorder.note(slot, granted, width_hz, figures)
            self._recorder.earn(slot, sent.earned_mj[sent.sending])
        rows, unfinished, weights = workload.work(slot, sent.done)
        if len(rows):
            costs = self._ledger.settle(rows, unfinished, self.bidder.penalty, discount, weights)
            if self._recorder is not None and costs is not None:
                self._recorder.earn(slot, -costs)
        self.last, self.slot, self._now = LastSlot(granted, rows, unfinished), slot + 1, None

    def idle_until(self) -> int:
        """The first slot from this one on in which a task may be worked on, or be due."""
        return self._workload.idle_until(self.slot) if self._now is None else self.slot

    def rest(self, slots: int) -> None:
        """Pass idle slots, where nothing else changes with time."""
        self.slot += slots
        self.last = LastSlot.nothing(len(self.names))

    def counters(self, edges: Sequence[int]) -> list[Counters]:
        return self._ledger.counters(edges)

    @property
    def totals(self) -> Floats:
        """As in Ledger."""
        return self._ledger.totals

    @property
    def grants_used(self) -> int:
        return int(self._grant_counts.sum())

    def latencies(self) -> list[dict[int, int]]:
        """As in FleetOutcome, for each of the runs that are stepped side by side."""
        return self._workload.latencies(self.slot)

    def outcome(self) -> FleetOutcome:
        outcome = FleetOutcome(
            totals=self.totals,
            grant_counts=self._grant_counts,
            energy_used_mj=self._ledger.energy_used_mj(self._world.devices, self._workload.done),
            counts=self._scarcity.counts(),
            latencies=self.latencies()[0],
        )
        if self._recorder is None:
            return outcome
        tasks = self._workload.record(self.slot)
        links = self._savings.links_at_arrival(tasks)
        return self._recorder.added_to(outcome, self._world.devices, tasks, links, self.slot)

    def _quoted(self) -> Quote:
        if self._now is None:
            self._now, self._quote = self._open_slot(), None
        if self._quote is None:
            band = self._band and self._band.of(self.cells)
            self._quote = self._scarcity.quote(self._now, band, self._wants_cloud)
        return self._quote

    def _open_slot(self) -> OpenSlot:
        slot, workload, savings = self.slot, self._workload, self._savings
        redrawn = savings.update(slot, workload.start(slot))
        reachable = (workload.subtasks_left > 0) & savings.reachable
        return OpenSlot(
            number=slot,
            devices=self._world.devices,
            slots_left=workload.slots_left,
            subtasks_left=workload.subtasks_left,
            reachable=reachable,
            rate_bps=savings.rate_bps,
            true_mj=savings.true_mj,
            believed_mj=self._beliefs.estimate_mj(slot, redrawn, reachable),
        )

    def _wants_cloud(self) -> Bools:
        tasks = self.view(self._prices)
        return tasks.can_use_cloud & self.bidder.wants_cloud(tasks)
