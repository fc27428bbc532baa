"""What each hosted user believes that a grant saves: the truth, or its learner's estimate."""

from user_agent.fleet.ledger import Ledger
from user_agent.fleet.savings import Savings
from user_agent.learning import make_learner
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.channel import starting_guess_mj
from whittle_common.model.devices import Devices


class Beliefs:
    """Feeds the scenario's learner, if it has one, and books its errors."""

    def __init__(self, devices: Devices, savings: Savings, ledger: Ledger) -> None:
        self._savings, self._ledger = savings, ledger
        self._learner = make_learner(devices.scenario, starting_guess_mj(devices), devices.keys)

    def estimate_mj(self, slot: int, redrawn: Ints, reachable: Bools) -> Floats:
        """Call it once, as a slot opens. The `redrawn` users have new true savings."""
        if self._learner is None:
            return self._savings.true_mj
        if len(redrawn):
            self._learner.restart(redrawn)
        believed_mj = self._learner.estimate(slot)
        self._ledger.judge(believed_mj - self._savings.true_mj, reachable)
        return believed_mj

    def observe(self, slot: int, sending: Bools) -> None:
        if self._learner is not None and len(rows := sending.nonzero()[0]):
            self._learner.observe(slot, rows, self._savings.observe(slot, rows))
