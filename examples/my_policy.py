"""A policy and a learner of your own.

whittle-edge compare --policies whittle,examples/my_policy.py:triage --bounds
whittle-edge run --learner examples/my_policy.py:Smoothing --savings gaussian
"""

import numpy as np

from whittle_edge import Bids, Learner, TaskView


def triage(tasks: TaskView) -> Bids:
    """Bid the saving, and more the nearer a task is to being lost; lost tasks get no extra."""
    needs_edge = tasks.subtasks_left > tasks.slots_left
    urgency = np.where(needs_edge & (tasks.slack >= 0), 1 / (1 + tasks.slack), 0)
    return tasks.saving_mj + tasks.penalty(tasks.subtasks_left) * urgency


class Smoothing(Learner):
    """Move a tenth of the way to each observation."""

    def __init__(self, context):
        super().__init__(context)
        self.saving_mj = context.start_mj.copy()

    def observe(self, slot, rows, saving_mj):
        self.saving_mj[rows] += 0.1 * (saving_mj - self.saving_mj[rows])

    def estimate(self, slot):
        return self.saving_mj
