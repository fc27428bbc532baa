"""What users know of the sites around them: which are up, and how dear each has been."""

from collections.abc import Sequence

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.model.tasks import Penalty
from whittle_common.model.world import World
from whittle_common.protocol.messages import Offers, Rules

_RANKING_POLICIES = ("edf", "lst")
"""Their bids only put users in order, so a price says no more than that the site was full."""
_CHANCE_POLICIES = ("finish",)
"""Their bids are chances of completing a task."""


class SitePrices:
    """Post a slot's prices before any user chooses its site for the next."""

    def __init__(self, servers: Sequence[int]) -> None:
        self.serving = np.array(servers) > 0
        self.up = np.ones(len(servers), bool)
        self.latest_mj, self.usual_mj = np.zeros(len(servers)), np.zeros(len(servers))
        """Each site's last price, and the mean of its recent ones."""

    @classmethod
    def of(cls, world: World) -> "SitePrices":
        return cls([site.servers for site in world.sites])

    def post(self, sites: int | slice, prices: Floats, rules: Rules) -> None:
        """`prices` has a row for each of several sites."""
        if not prices.shape[-1]:
            self.latest_mj[sites] = self.usual_mj[sites] = 0
            return
        if rules.policy in _RANKING_POLICIES:
            prices = (prices != 0).astype(np.float64)
        prices = np.maximum(prices, 0) * _unit_mj(rules)
        self.latest_mj[sites] = prices[..., -1]
        # Unlike a sum, this adds in the same order for one site as for many.
        self.usual_mj[sites] = prices.cumsum(axis=-1)[..., -1] / prices.shape[-1]


def worth_mj(offers: Offers, rules: Rules) -> Floats:
    """What each user would pay for a grant. There is no limit where its bid does not tell."""
    worth = np.zeros(len(offers.bidding))
    tells = not rules.central and rules.policy not in _RANKING_POLICIES
    worth[offers.bidding] = offers.bids * _unit_mj(rules) if tells else np.inf
    return worth


def _unit_mj(rules: Rules) -> float:
    """A chance is worth that share of the least penalty, and even a free miss is worth avoiding."""
    if rules.policy not in _RANKING_POLICIES + _CHANCE_POLICIES:
        return 1.0
    return max(float(Penalty.named(rules.penalty, rules.alpha)(np.ones(1))[0]), 1.0)
