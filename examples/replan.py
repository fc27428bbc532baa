"""A central policy for queues with short deadlines: in each slot, the best schedule for the tasks
that are known, by integer programming. Only that schedule's first slot is used.

    whittle-edge compare --tasks FILE --policies finish,examples/replan.py:replan
"""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from whittle_common.policies.builtin import finish
from whittle_edge import policy

MOST_SLOTS, MOST_USERS = 12, 50
"""With a later deadline, or more busy users, the cell bids as under `finish`."""
BUSY_SLOT, LATER_GRANT = 0.01, 0.001
"""Small costs that keep users and later servers free for the tasks that have yet to arrive."""


@policy("replan", central=True, like="finish")
def replan(tasks):
    bids, busy = finish(tasks), np.flatnonzero(tasks.subtasks_left)
    if not tasks.servers < len(busy) <= MOST_USERS or tasks.slots_left.max() > MOST_SLOTS:
        return bids
    queues, drops = known_tasks(tasks)
    if max(due for user in busy for due, _, _ in queues[user]) > MOST_SLOTS:
        return bids
    moves = [
        move for user in busy for move in futures(user, queues[user], tasks.speedup[user], drops)
    ]
    # Servers that the schedule leaves idle go by the bids of `finish`.
    bids[first_grants(moves, tasks.servers)] = max(bids.max(), 0) + 1
    return bids


def known_tasks(tasks):
    """Each user's (slots left, subtasks, weight) in order, and whether lost tasks are dropped."""
    weight = np.ones(len(tasks.names)) if tasks.weight is None else tasks.weight
    queues = [[task] for task in zip(tasks.slots_left, tasks.subtasks_left, weight, strict=True)]
    if tasks.waiting is None:
        return queues, False
    waiting = tasks.waiting()
    weight = np.ones(len(waiting.user)) if waiting.weight is None else waiting.weight
    for user, *task in zip(waiting.user, waiting.slots_left, waiting.subtasks, weight, strict=True):
        queues[user].append(task)
    return queues, waiting.drops


def futures(user, queue, k, drops):
    """Each (state, granted, next state, cost). A state is (user, slot, task, subtasks left)."""

    def working_on(slot, place, left):
        for later in range(place, len(queue)):
            due, left = queue[later][0], left if later == place else queue[later][1]
            if left > 0 and slot < due and not (drops and left > k * (due - slot)):
                return user, slot, later, left
        return None

    states = {(user, 0, 0, queue[0][1])}
    while states:
        reached = set()
        for state in sorted(states):
            _, slot, place, left = state
            for granted, done in ((False, 1), (True, k)):
                after = working_on(slot + 1, place, left - done)
                cost = BUSY_SLOT + LATER_GRANT * slot * granted - queue[place][2] * (left <= done)
                yield state, granted, after, cost
                reached.add(after)
        states = reached - {None}


def first_grants(moves, servers):
    """Each user takes one path through its futures, and a slot holds at most `servers` grants."""
    row_of = {state: row for row, state in enumerate(dict.fromkeys(move[0] for move in moves))}
    entries = []
    for column, (state, granted, after, _) in enumerate(moves):
        entries += [(1, row_of[state], column), (granted, len(row_of) + state[1], column)]
        if after is not None:
            entries.append((-1, row_of[after], column))
    values, rows, columns = np.array(entries, np.int32).T
    matrix = sparse.csr_array((values, (rows, columns)), (len(row_of) + MOST_SLOTS, len(moves)))
    starts = [state[1] == 0 for state in row_of]
    limits = LinearConstraint(matrix, starts + [0] * MOST_SLOTS, starts + [servers] * MOST_SLOTS)
    taken = milp([move[3] for move in moves], integrality=1, constraints=limits).x > 0.5
    chosen = (move for move, is_taken in zip(moves, taken, strict=True) if is_taken)
    return [user for (user, slot, _, _), granted, _, _ in chosen if granted and slot == 0]
