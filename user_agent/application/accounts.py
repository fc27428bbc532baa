"""Real work in the model's terms: slots, subtasks and savings, learnt and counted."""

import math
from collections.abc import Sequence

import numpy as np

from user_agent.application.costs import EnergyModel
from user_agent.application.submissions import Chunk, Submission
from user_agent.fleet.ledger import Ledger
from user_agent.learning import Learner, make_learner
from whittle_common.base import limits
from whittle_common.model.randomness import user_keys
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import LastSlot, Penalty
from whittle_common.protocol.messages import Counters, Rules

_ONLY_ROW = np.zeros(1, np.int64)


class Accounts:
    """A subtask is a slot of the device's own work. The ledger is written when it is read."""

    def __init__(self, name: str, scenario: Scenario, model: EnergyModel, now: float) -> None:
        self._name, self._scenario, self._model = name, scenario, model
        self.slot, self.slot_ends_at = 0, now
        self.adopt(Rules.of(scenario), 1.0)
        self.tasks = 0
        self._ledger = Ledger(1)
        self._learner: Learner | None = None
        self._measured_mj: float | None = None
        self._endings: list[int] = []
        self._was_served = False
        self._last: tuple[bool, list[int]] = False, []
        self._saved_mj = self._discounted_mj = 0.0
        self._unwritten: dict[int, tuple[int, float]] = {}
        """By subtasks left unfinished: how many tasks, and the sum of their discounts."""

    @property
    def last(self) -> LastSlot:
        unfinished = np.array(self._last[1], np.int64)
        return LastSlot(np.array([self._last[0]]), unfinished * 0, unfinished)

    def adopt(self, rules: Rules, pace_s: float) -> None:
        self._penalty, self._discount = Penalty.named(rules.penalty, rules.alpha), rules.discount
        self.pace_s = pace_s

    def advance(self, now: float) -> None:
        if now >= self.slot_ends_at:
            passed = int((now - self.slot_ends_at) / self.pace_s) + 1
            self._last, self._was_served, self._endings = (
                (self._was_served, self._endings),
                False,
                [],
            )
            self.slot += passed
            self.slot_ends_at += passed * self.pace_s

    def observe(self, saving_mj: float) -> None:
        """From the first measurement on, the learner replaces the energy model."""
        measured = np.array([saving_mj])
        if self._measured_mj is None:
            keys = user_keys(self._scenario.seed, [self._name])
            self._learner = make_learner(self._scenario, measured, keys)
        if self._learner is not None:
            self._learner.observe(self.slot, _ONLY_ROW, measured)
        self._measured_mj = saving_mj

    def saving_mj(self, submission: Submission, items: float) -> float:
        """What sending so many of its items is believed to save."""
        if self._learner is not None:
            return float(self._learner.estimate(self.slot)[0])
        if self._measured_mj is not None:
            return self._measured_mj
        spared_s = items * submission.as_if_here_s
        return self._model.saving_mj(spared_s, items * submission.item_bytes)

    def subtasks(self, work_s: float) -> int:
        return math.ceil(min(work_s / self.pace_s, limits.SUBTASKS))

    def credit(self, chunk: Chunk, finished: int) -> None:
        """A chunk came back from the edge with so many results."""
        self._was_served, first, saving_mj = True, chunk.first, self._measured_mj
        # Where the device has no model, there was no computing to spare it.
        if saving_mj is None and first.runs_here:
            saving_mj = self._model.saving_mj(finished * first.as_if_here_s, chunk.size_bytes)
        if saving_mj:
            self._saved_mj += saving_mj
            self._discounted_mj += saving_mj * self._discount**self.slot

    def settle(self, submission: Submission) -> None:
        self.tasks += 1
        left = submission.unfinished and self.subtasks(
            submission.unfinished * submission.as_if_here_s
        )
        self._endings.append(left)
        count, discounts = self._unwritten.get(left, (0, 0.0))
        self._unwritten[left] = count + 1, discounts + self._discount**self.slot

    def counters(self, edges: Sequence[int]) -> list[Counters]:
        if self._saved_mj:
            whole, discount = _ONLY_ROW + 1, self._discounted_mj / self._saved_mj
            self._ledger.credit(np.array([self._saved_mj]), whole, whole, discount)
            self._saved_mj = self._discounted_mj = 0.0
        while self._unwritten:
            left, (count, discounts) = self._unwritten.popitem()
            rows = np.zeros(count, np.int64)
            self._ledger.settle(rows, rows + left, self._penalty, discounts / count)
        return self._ledger.counters(edges)
