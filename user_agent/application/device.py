"""A backlog of real work as one user of the model: it bids, learns and keeps count."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from user_agent.application.backlog import Backlog, Share, Submission
from user_agent.application.costs import EnergyModel, ModelTask
from user_agent.bidder import Bidder
from user_agent.learning import Learner, make_learner
from user_agent.ledger import Ledger
from whittle_common.base.arrays import Bools, Floats
from whittle_common.base.errors import InputError
from whittle_common.model.randomness import user_keys
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import LastSlot, TaskView
from whittle_common.protocol.messages import Counters, Offers, Rules

_ONLY_ROW = np.zeros(1, np.int64)


class Device:
    """What a host drives in place of a fleet."""

    def __init__(
        self, name: str, scenario: Scenario, model: EnergyModel, clock: Callable[[], float]
    ) -> None:
        self.names: Sequence[str] = [name]
        self.backlog = Backlog(self._settle)
        self.pace_s = 1.0
        self.edge_handlers: Sequence[str] = ()
        self.granted = False
        """The slot that ended last brought a grant, and it is still unused."""
        self._scenario, self._model, self._clock = scenario, model, clock
        self._bidder = Bidder(Rules.of(scenario), scenario.policy)
        self._ledger = Ledger(1)
        self._slot = 0
        self._last = LastSlot.nothing(1)
        self._endings: list[int] = []
        self._learner: Learner | None = None
        self._measured_mj: float | None = None

    def adopt(self, rules: Rules, pace_s: float | None, from_start: bool) -> None:
        if pace_s is None:
            raise InputError("real work needs a wall clock: start the server with --pace")
        self._bidder, self.pace_s = Bidder(rules, self._scenario.policy), pace_s

    def observe(self, saving_mj: float) -> None:
        """From the first measurement on, the learner replaces the energy model."""
        measured = np.array([saving_mj])
        if self._measured_mj is None:
            keys = user_keys(self._scenario.seed, self.names)
            self._learner = make_learner(self._scenario, measured, keys)
        if self._learner is not None:
            self._learner.observe(self._slot, _ONLY_ROW, measured)
        self._measured_mj = saving_mj

    def offers(self, prices: Floats) -> Offers:
        head, task = self.backlog.head, ModelTask(0, 0, 1)
        saving_mj = self._measured_mj or 0.0
        if head is not None and head.handler in self.edge_handlers:
            time_left_s = head.deadline - self._clock()
            found = head.timings.in_model_terms(len(head.waiting), time_left_s, self.pace_s)
            task = found if found.slots_left > 0 and found.subtasks_left > 0 else task
            if self._measured_mj is None:
                count = min(head.timings.batch_items(self.pace_s), len(head.waiting))
                saving_mj = self._modelled_mj(
                    head, count, count * len(head.items[head.waiting[-1]])
                )
        belief = self._learner.estimate(self._slot) if self._learner else np.array([saving_mj])
        behind = sum(bool(other.waiting) for other in self.backlog.submissions if other is not head)
        tau, b, k, queued = (np.array([value]) for value in (*task, behind))
        terms = (self._bidder.penalty, self._bidder.rules.discount, prices, self._last)
        view = TaskView(self._slot, self.names, tau, b, k, queued, belief, *terms)
        return self._bidder.offers(view, b > 0)

    def end_slot(self, granted: Bools) -> None:
        self.granted = bool(granted[0])
        unfinished = np.array(self._endings, np.int64)
        self._last = LastSlot(granted, np.zeros_like(unfinished), unfinished)
        self._endings = []
        self._slot += 1

    def counters(self, edges: Sequence[int]) -> list[Counters]:
        return self._ledger.counters(edges)

    def credit(self, share: Share, finished: int) -> None:
        """Count the saving of a batch that came back with so many results."""
        saving_mj = self._measured_mj
        if saving_mj is None:
            saving_mj = self._modelled_mj(share.submission, finished, sum(map(len, share.items)))
        whole = np.ones(1, np.int64)
        self._ledger.credit(np.array([saving_mj]), whole, whole, self._weight)

    @property
    def _weight(self) -> float:
        return self._bidder.rules.discount**self._slot

    def _modelled_mj(self, submission: Submission, items: int, size_bytes: int) -> float:
        return self._model.saving_mj(items * submission.timings.local_s(self.pace_s), size_bytes)

    def _settle(self, submission: Submission) -> None:
        items = len(submission.items) - len(submission.results)
        left = math.ceil(items * submission.timings.local_s(self.pace_s) / self.pace_s)
        self._ledger.settle(_ONLY_ROW, np.array([left]), self._bidder.penalty, self._weight)
        self._endings.append(left)
