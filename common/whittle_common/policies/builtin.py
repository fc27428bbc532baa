"""The built-in policies. Each turns a view of the tasks into one bid per user."""

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.tasks import TaskView, grants_needed, per_state
from whittle_common.policies.planning import completion_value, price_levels, reward_value
from whittle_common.policies.registry import NO_BID, POLICIES, Bids, policy


def unless_negative(bids: Bids) -> Bids:
    """Abstain where a grant is worth less than none."""
    bids[(bids < 0).nonzero()] = NO_BID
    return bids


@policy("stlw-feasible")
@policy("stlw")
@policy("whittle")
def whittle_index(tasks: TaskView) -> Bids:
    """Bid the saving, and the penalty that this grant avoids if all later slots are granted."""
    beta, cost = tasks.discount, tasks.penalty

    def avoided(tau: Ints, b: Ints, k: Ints) -> Floats:
        return beta ** (tau - 1) * (cost(b - k * (tau - 1) - 1) - cost(b - k * tau))

    return unless_negative(tasks.saving_mj + per_state(tasks, avoided))


@policy("edf")
def earliest_deadline(tasks: TaskView) -> Bids:
    """Serve first the task that is due first."""
    return -tasks.slots_left.astype(np.float64)


@policy("lst")
def least_slack(tasks: TaskView) -> Bids:
    """Serve first the task that can wait least."""
    return -tasks.slack


@policy("greedy")
def immediate_reward(tasks: TaskView) -> Bids:
    """Bid this slot's reward if granted."""
    missed = tasks.penalty(tasks.subtasks_left - tasks.speedup) * (tasks.slots_left == 1)
    return unless_negative(tasks.saving_mj - missed)


@policy("priced")
def priced(tasks: TaskView) -> Bids:
    """Bid the reward that a grant adds, if later grants cost what recent ones did."""
    # A bid decides something only in a slot whose price is near it, so that is the slot to plan
    # from. The index is a first guess at the bid.
    index = np.maximum(whittle_index(tasks), 0)
    levels = price_levels(tasks.prices, pull=0.5, present=index, cells=tasks.cells)
    value = reward_value(tasks, 0.94 * levels)
    # The plan charges a grant for the work that it uses up, but a queue has more of it.
    return unless_negative(np.where(tasks.queued > 0, np.maximum(value, tasks.saving_mj), value))


@policy("finish")
def finish(tasks: TaskView) -> Bids:
    """Bid the chance of completing that a grant adds, less what later grants would cost."""
    tau = tasks.slots_left
    needed = grants_needed(tau, tasks.subtasks_left, tasks.speedup)
    latest = tasks.prices[..., -1] if tasks.prices.size else np.zeros(1)
    levels = price_levels(tasks.prices, pull=0.3, present=latest)
    value = completion_value(tau, needed, levels, tasks.cells)
    # Where that leaves a tie, the tighter task goes first. Servers that no task needs go to users
    # with a queue to clear, and then to the largest savings.
    tight = np.maximum(value, 0) + 1e-6 * (1 + needed / tau)
    slots_gained = (np.minimum(tasks.subtasks_left, tasks.speedup) - 1) * (needed == 0)
    clearing = 1e-6 * slots_gained / (slots_gained + 10) * (tasks.queued > 0)
    spare = clearing + 1e-9 * tasks.saving_mj / (1 + np.abs(tasks.saving_mj))
    return unless_negative(np.where((needed > 0) & (needed <= tau), tight, spare))


POLICIES.seal()

PRECEDENCE_POLICIES = ("stlw", "stlw-feasible")
"""Those whose users also report slack and work, and are served in STLW order."""
