"""What users know of the sites around them: which are up, and how dear each has been."""

from collections.abc import Sequence

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.model.tasks import Penalty
from whittle_common.model.world import World
from whittle_common.protocol.messages import Rules

_RANKING_POLICIES = ("edf", "lst")
"""Their bids only put users in order, so a price says no more than that the site was full."""
_CHANCE_POLICIES = ("finish",)
"""Their bids are chances of completing a task."""


class Board:
    """Post a slot's opening prices once every user has chosen its site for that slot."""

    def __init__(self, servers: Sequence[int]) -> None:
        self.serving = np.array(servers) > 0
        self.up = np.ones(len(servers), bool)
        self.price_mj: Floats = np.zeros(len(servers))
        """The mean of each site's recent prices."""

    @classmethod
    def of(cls, world: World) -> "Board":
        return cls([site.servers for site in world.sites])

    def post(self, sites: int | slice, prices: Floats, rules: Rules) -> None:
        """`prices` has a row for each of several sites."""
        if not prices.shape[-1]:
            self.price_mj[sites] = 0
            return
        if rules.policy in _RANKING_POLICIES:
            prices = (prices != 0).astype(np.float64)
        if rules.policy in _RANKING_POLICIES + _CHANCE_POLICIES:
            prices = prices * Penalty.named(rules.penalty, rules.alpha)(np.ones(1))
        # Unlike a sum, this adds in the same order for one site as for many.
        self.price_mj[sites] = np.maximum(prices, 0).cumsum(axis=-1)[..., -1] / prices.shape[-1]
