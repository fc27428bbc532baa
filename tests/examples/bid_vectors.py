"""Writes proto/bid_vectors.csv: python -m tests.examples.bid_vectors"""

import csv
import itertools

import numpy as np

from tests.support import ROOT
from user_agent.fleet.bidder import Bidder
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import LastSlot, TaskView
from whittle_common.protocol.messages import Rules

PATH = ROOT / "proto" / "bid_vectors.csv"
RULES = ("policy", "penalty", "alpha", "discount")
STATE = ("slots_left", "subtasks_left", "speedup", "saving_mj", "queued")
# Idle, easy, tight, hopeless, in its last slot, without a speed-up, at a loss, and very long.
TASKS = [
    (3, 0, 4, 2.5, 0),
    (6, 2, 4, 2.5, 0),
    (4, 9, 3, 1.25, 0),
    (3, 10, 4, 0.3, 0),
    (3, 12, 4, 0.3, 2),
    (3, 20, 4, 7.0, 0),
    (1, 3, 5, 0.7, 0),
    (1, 8, 5, 0.7, 0),
    (5, 5, 1, 0.0, 0),
    (6, 2, 4, -0.5, 1),
    (2, 7, 4, -0.5, 0),
    (60, 170, 3, 1.5, 0),
]
PENALTIES = [("step", 5.0, 0.99), ("quadratic", 0.5, 0.9)]
PRICES = ["", "0.2 0.9 0 3.5 0.4 0.4 1.75"]


def bid_for(row):
    """What our agent sends for this row: its bid and its slack, each None if it sends none."""
    rules = Rules.of(Scenario(**{name: row[name] for name in RULES}))
    bidder = Bidder(rules, rules.policy)
    state = {name: np.array([row[name]], float if name == "saving_mj" else int) for name in STATE}
    tasks = TaskView(
        slot=0,
        names=["a"],
        **state,
        penalty=bidder.penalty,
        discount=rules.discount,
        prices=np.array(row["prices"].split(), float),
        last=LastSlot.nothing(1),
    )
    offers = bidder.offers(tasks, tasks.subtasks_left > 0)
    return [None if a is None or not len(a) else float(a[0]) for a in (offers.bids, offers.slack)]


def rows():
    for policy in ("whittle", "stlw", "greedy", "edf", "lst", "priced", "finish"):
        prices = PRICES if policy in ("priced", "finish") else PRICES[:1]
        for penalty, recent, task in itertools.product(PENALTIES, prices, TASKS):
            row = dict(zip(RULES + STATE, (policy, *penalty, *task), strict=True), prices=recent)
            yield row | dict(zip(("bid", "slack"), bid_for(row), strict=True))


if __name__ == "__main__":
    with PATH.open("w", newline="") as file:
        writer = csv.DictWriter(
            file, [*RULES, *STATE, "prices", "bid", "slack"], lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(rows())
