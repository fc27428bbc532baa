"""Hand-made states for policies to look at."""

import numpy as np

from whittle_common.model.tasks import LastSlot, Penalty, TaskView


def view_of(tau, b, k, saving=0.0, penalty="step", alpha=5.0, discount=0.99, prices=(), queued=0):
    tau, b, k, saving = (np.atleast_1d(a) for a in np.broadcast_arrays(tau, b, k, saving))
    return TaskView(
        slot=0,
        names=[str(row) for row in range(len(tau))],
        slots_left=tau,
        subtasks_left=b,
        speedup=k,
        queued=np.broadcast_to(queued, len(tau)),
        saving_mj=saving.astype(float),
        penalty=Penalty.named(penalty, alpha),
        discount=discount,
        prices=np.array(prices, float),
        last=LastSlot.nothing(len(tau)),
    )
