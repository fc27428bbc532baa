"""The built-in policies. Each turns a view of the tasks into one bid per user."""

import functools

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.tasks import Penalty, PerState, TaskView, weighted
from whittle_common.policies import battery_value
from whittle_common.policies.planning import (
    Circumstances,
    completion_value,
    price_levels,
    reward_value,
)
from whittle_common.policies.registry import NO_BID, POLICIES, Bids, policy

_LYAPUNOV_V = 10.0


def unless_negative(bids: Bids) -> Bids:
    """Abstain where a grant is worth less than none."""
    bids[(bids < 0).nonzero()] = NO_BID
    return bids


def below_the_cloud(tasks: TaskView, worth_mj: Floats) -> Bids:
    """No edge server is worth more than the cloud's price to a task that can use the cloud."""
    if tasks.cloud_price_mj is None:
        return worth_mj
    return np.where(tasks.can_use_cloud, np.minimum(worth_mj, tasks.cloud_price_mj), worth_mj)


def index_above_price(tasks: TaskView) -> Bools:
    """The cloud rule of every policy that declares none."""
    return _above_cloud_price(tasks, _index_mj(tasks))


def _above_cloud_price(tasks: TaskView, worth_mj: Floats) -> Bools:
    assert tasks.cloud_price_mj is not None
    return worth_mj > tasks.cloud_price_mj


@policy("whittle", per_user=True)
def whittle_index(tasks: TaskView) -> Bids:
    """Bid the saving, and the penalty that this grant avoids if all later slots are granted."""
    return unless_negative(below_the_cloud(tasks, _index_mj(tasks)))


@policy("stlw", per_user=True, order="stlw")
def stlw(tasks: TaskView) -> Bids:
    """The index, but a task with shorter slack and less work goes first whatever it bids."""
    return whittle_index(tasks)


@policy("stlw-feasible", per_user=True, order="stlw-feasible")
def stlw_feasible(tasks: TaskView) -> Bids:
    """As `stlw`, but a task that can no longer be completed goes before no other."""
    return whittle_index(tasks)


def _index_mj(tasks: TaskView) -> Floats:
    avoided = _penalty_avoided(tasks.discount, tasks.penalty)
    return tasks.saving_mj + weighted(avoided(tasks), tasks.weight)


@functools.lru_cache(maxsize=8)
def _penalty_avoided(beta: float, cost: Penalty) -> PerState:
    return PerState(
        lambda tau, b, k: beta ** (tau - 1) * (cost(b - k * (tau - 1) - 1) - cost(b - k * tau))
    )


@policy("edf", per_user=True, bid_unit="rank")
def earliest_deadline(tasks: TaskView) -> Bids:
    """Serve first the task that is due first."""
    return -tasks.slots_left.astype(np.float64)


@policy("lst", per_user=True, bid_unit="rank")
def least_slack(tasks: TaskView) -> Bids:
    """Serve first the task that can wait least."""
    return -tasks.slack


@policy("greedy", per_user=True)
def immediate_reward(tasks: TaskView) -> Bids:
    """Bid this slot's reward if granted."""
    missed = tasks.penalty(tasks.subtasks_left - tasks.speedup) * (tasks.slots_left == 1)
    return unless_negative(below_the_cloud(tasks, tasks.saving_mj - weighted(missed, tasks.weight)))


def _plan_above_price(tasks: TaskView) -> Bools:
    return _above_cloud_price(tasks, _planned_mj(tasks))


@policy("priced", per_user=True, cloud=_plan_above_price)
def priced(tasks: TaskView) -> Bids:
    """Bid the reward that a grant adds, if later grants cost what recent ones did."""
    return unless_negative(below_the_cloud(tasks, _planned_mj(tasks)))


def _planned_mj(tasks: TaskView) -> Floats:
    # A bid decides something only in a slot whose price is near it, so that is the slot to plan
    # from. The index is a first guess at the bid.
    index = np.maximum(whittle_index(tasks), 0)
    levels = price_levels(tasks.prices_by_cell, pull=0.5, present=index, cells=tasks.cells)
    cloud = (tasks.cloud_price_mj, tasks.cloud_slots)
    beyond = Circumstances(tasks.weight, battery_value.planned_local_subtasks(tasks), *cloud)
    tasks = battery_value.as_felt(tasks)
    value = reward_value(tasks, 0.94 * levels, beyond)
    # The plan charges a grant for the work that it uses up, but a queue has more of it.
    return np.where(tasks.queued > 0, np.maximum(value, tasks.saving_mj), value)


def _completes_or_gains(tasks: TaskView) -> Bools:
    gains = _above_cloud_price(tasks, battery_value.as_felt(tasks).saving_mj)
    return gains | _completes_in_cloud(tasks, battery_value.grants_to_finish(tasks))


@policy(
    "finish", per_user=True, cloud=_completes_or_gains, bid_unit="chance", plans_in_seconds=True
)
def finish(tasks: TaskView) -> Bids:
    """Bid the chance of completing that a grant adds, less what later grants would cost."""
    needed = battery_value.grants_to_finish(tasks)
    # Servers that no task needs go to users with a queue to clear, and then to the largest savings.
    bids = 1e-9 * tasks.saving_mj / (1 + np.abs(tasks.saving_mj))
    if np.count_nonzero(tasks.queued):
        slots_gained = (np.minimum(tasks.subtasks_left, tasks.speedup) - 1) * (needed == 0)
        bids += 1e-6 * slots_gained / (slots_gained + 10) * (tasks.queued > 0)
    if len(rows := ((needed > 0) & (needed <= tasks.slots_left)).nonzero()[0]):
        # Where the plan leaves a tie, the tighter task goes first.
        tightness = 1e-6 * (1 + needed[rows] / tasks.slots_left[rows])
        bids[rows] = np.maximum(_completion_values(tasks, needed, rows), 0) + tightness
    return unless_negative(battery_value.with_spared_charge(tasks, bids))


def _completion_values(tasks: TaskView, needed: Ints, rows: Ints) -> Floats:
    prices = tasks.prices_by_cell
    latest = prices[:, -1] if prices.size else np.zeros(1)
    levels = price_levels(prices, pull=0.3, present=latest)
    beyond, in_cloud = Circumstances(tasks.weight), None
    if tasks.cloud_slots is not None:
        # The cloud's price is in millijoules, which count for nothing beside a completed task.
        in_cloud = _completes_in_cloud(tasks, needed)
        beyond = beyond._replace(
            cloud_price=np.zeros(len(needed)), cloud_slots=tasks.cloud_slots * in_cloud
        )
    cells = None if tasks.cells is None else tasks.cells[rows]
    value = completion_value(tasks.slots_left[rows], needed[rows], levels, cells, beyond.of(rows))
    if in_cloud is not None:
        value[in_cloud[rows]] = 0
    return value


def _completes_in_cloud(tasks: TaskView, needed: Ints) -> Bools:
    """The task needs grants, and buying them all from the cloud loses less than its miss would."""
    assert tasks.cloud_price_mj is not None
    short = np.maximum(tasks.subtasks_left - tasks.slots_left, 1)
    loss_mj = needed * (tasks.cloud_price_mj - tasks.saving_mj)
    cheap = loss_mj < weighted(tasks.penalty(short), tasks.weight)
    return tasks.can_use_cloud & (needed > 0) & (needed <= tasks.slots_left) & cheap


def _nobody(tasks: TaskView) -> Bools:
    return np.zeros(len(tasks.slots_left), bool)


@policy("local", per_user=True, cloud=_nobody)
def all_local(tasks: TaskView) -> Bids:
    """Never offload, to the edge or to the cloud."""
    return np.full(len(tasks.slots_left), NO_BID)


@policy("random", per_user=True, bid_unit="rank")
def at_random(tasks: TaskView) -> Bids:
    """Serve users with work in a random order, drawn anew in each slot."""
    return tasks.uniform()


def _drift_above_price(tasks: TaskView, V: float = _LYAPUNOV_V) -> Bools:
    return _above_cloud_price(tasks, _drift_plus_penalty_mj(tasks, V))


@policy("lyapunov", per_user=True, cloud=_drift_above_price)
def drift_plus_penalty(tasks: TaskView, V: float = _LYAPUNOV_V) -> Bids:
    """Bid the saving, and the backlog times the further subtasks that a grant clears, over V."""
    return unless_negative(below_the_cloud(tasks, _drift_plus_penalty_mj(tasks, V)))


def _drift_plus_penalty_mj(tasks: TaskView, energy_weight: float) -> Floats:
    if not energy_weight > 0:
        raise InputError(f"V of policy 'lyapunov' must be above 0, not {energy_weight:g}")
    backlog = tasks.subtasks_left.astype(np.float64)
    if tasks.waiting is not None and np.count_nonzero(tasks.queued):
        waiting = tasks.waiting()
        backlog += np.bincount(waiting.user, waiting.subtasks, len(backlog))
    cleared = np.minimum(tasks.subtasks_left, tasks.speedup) - 1
    return tasks.saving_mj + weighted(backlog * cleared, tasks.weight) / energy_weight


POLICIES.seal()
