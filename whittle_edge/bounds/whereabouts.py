"""Where users that roam can be granted, in terms that hold whatever the policy does."""

from dataclasses import dataclass, replace

import numpy as np

from user_agent.roaming.mobility import Mobility
from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.options import Option, options_in
from whittle_common.model.world import World
from whittle_edge.bounds import BoundDeclined

POOLED = {Option.PRICE_HANDOVER, Option.OWN_HANDOVER}


@dataclass(frozen=True)
class Whereabouts:
    """A row per slot, and a column per user."""

    site: Ints
    distance_m: Floats
    served: Bools

    @classmethod
    def of(cls, world: World) -> tuple[World, "Whereabouts"]:
        """With the world to bound, in which no schedule does worse than it could in this one.

        Under `nearest` and `hysteresis`, sites follow from positions. Under other rules they may
        follow from the policy, so all servers become one pool, as close as the nearest site.
        """
        assert world.roaming is not None
        scenario, pooled = world.scenario, bool(options_in(world) & POOLED)
        if world.roaming.server_ghz is not None:
            raise BoundDeclined("it needs one speed throughout a task, and these sites differ")
        if pooled and (scenario.band_hz or scenario.limits_uplink):
            raise BoundDeclined(
                "under a handover rule that heeds prices it pools all sites, which it cannot "
                "with a shared band or a limited uplink"
            )
        if pooled:
            ideal = replace(
                world.devices, scenario=scenario.replace(handover="nearest", handover_ms=0)
            )
            pool = replace(world.sites[0], servers=sum(site.servers for site in world.sites))
            rest = (replace(site, servers=0) for site in world.sites[1:])
            world = replace(world, devices=ideal, sites=(pool, *rest))
        shape = (world.slots, len(world.devices))
        found = cls(np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape, bool))
        users = Mobility(world, SitePrices.of(world))
        for slot in range(world.slots):
            users.step(slot, np.zeros(len(world.devices)))
            found.site[slot] = 0 if pooled else users.site
            found.distance_m[slot], found.served[slot] = users.distance_m, users.served
        return world, found
