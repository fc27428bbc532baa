"""What users know of the sites around them: which are up, and how dear each has been."""

from collections.abc import Sequence

import numpy as np

from user_agent.fleet.bidder import Bidder, penalty_under
from whittle_common.base.arrays import Floats
from whittle_common.model.tasks import Penalty
from whittle_common.model.world import World
from whittle_common.policies.registry import POLICIES, traits_of
from whittle_common.protocol.messages import Offers, Rules


class SitePrices:
    """Post a slot's prices before any user chooses its site for the next."""

    def __init__(self, servers: Sequence[int], own_penalty: str = "step") -> None:
        self.servers, self._own_penalty = np.array(servers, np.int64), own_penalty
        self.up = np.ones(len(servers), bool)
        self.latest_mj, self.usual_mj = np.zeros(len(servers)), np.zeros(len(servers))
        """Each site's last price, and the mean of its recent ones."""

    @classmethod
    def of(cls, world: World) -> "SitePrices":
        return cls([site.servers for site in world.sites], world.scenario.penalty)

    def post(self, sites: int | slice, prices: Floats, rules: Rules) -> None:
        """`prices` has a row for each of several sites."""
        if not prices.shape[-1]:
            self.latest_mj[sites] = self.usual_mj[sites] = 0
            return
        if (unit := _bid_unit(rules)) == "rank":
            # Such a price says no more than that the site was full.
            prices = (prices != 0).astype(np.float64)
        prices = np.maximum(prices, 0) * _unit_mj(unit, penalty_under(rules, self._own_penalty))
        self.latest_mj[sites] = prices[..., -1]
        # Unlike a sum, this adds in the same order for one site as for many.
        self.usual_mj[sites] = prices.cumsum(axis=-1)[..., -1] / prices.shape[-1]


def worth_mj(offers: Offers, bidder: Bidder) -> Floats:
    """What each user would pay for a grant. There is no limit where its bid does not tell."""
    worth, unit = np.zeros(len(offers.bidding)), _bid_unit(bidder.rules)
    tells = not bidder.rules.central and unit != "rank"
    worth[offers.bidding] = offers.bids * _unit_mj(unit, bidder.penalty) if tells else np.inf
    return worth


def _bid_unit(rules: Rules) -> str:
    """A station of an earlier release does not say, and its plug-ins could declare none."""
    if not rules.bid_unit and rules.policy in POLICIES.built_in:
        return traits_of(rules.policy).bid_unit
    return rules.bid_unit or "mj"


def _unit_mj(unit: str, penalty: Penalty) -> float:
    """A chance is worth that share of the least penalty, and even a free miss is worth avoiding."""
    return 1.0 if unit == "mj" else max(float(penalty(np.ones(1))[0]), 1.0)
