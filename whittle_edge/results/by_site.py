"""A run on a map, site by site. What a user achieves counts at the site where it then is."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_agent.fleet.outcome import FleetOutcome
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.itinerary import Itinerary
from whittle_common.model.world import World
from whittle_common.protocol.messages import Counters
from whittle_common.protocol.summary import outcome_summary


class BySite:
    def __init__(self, world: World, outcomes: Sequence[tuple[Ints, FleetOutcome]]) -> None:
        self._world = world
        self._site_totals = [
            (rows, own.site_totals) for rows, own in outcomes if own.site_totals is not None
        ]

    @cached_property
    def moves(self) -> Ints:
        """Of a recorded run, as an Itinerary takes them."""
        parts = [np.zeros((3, 0), np.int64)]
        for rows, own in self._site_totals:
            assert own.moves is not None
            parts.append(np.stack([own.moves[0], rows[own.moves[1]], own.moves[2]]))
        return np.concatenate(parts, axis=1)

    @cached_property
    def itinerary(self) -> Itinerary:
        return Itinerary(self._world, self.moves)

    def names_at(self, users: Ints, slots: Ints) -> NDArray[np.object_]:
        """The site of each of these users in its slot."""
        names = np.array([site.name for site in self._world.sites], object)
        return names[self.itinerary.site(users, slots)]

    def summaries(
        self, figures: Floats, outcome: Callable[[Ints], dict[str, Any]]
    ) -> list[dict[str, Any]]:
        """`figures` are each user's, as in SiteTotals. `outcome` sums up some users' run."""
        world, last, since = self._world, self._world.homes(), figures.copy()
        earlier = np.zeros((len(figures), len(world.sites)))
        user_slots, arrivals = np.zeros((2, len(world.sites)), np.int64)
        for rows, own in self._site_totals:
            last[rows] = own.site
            since[:, rows] -= own.earlier_by_user
            earlier += own.earlier_by_site
            user_slots += own.user_slots
            arrivals += own.arrivals
        order = np.argsort(last, kind="stable")
        groups = np.split(order, np.searchsorted(last[order], np.arange(1, len(world.sites))))
        summaries = []
        for number, (site, rows) in enumerate(zip(world.sites, groups, strict=True)):
            terms = np.column_stack([earlier[:, number], since[:, rows]]).tolist()
            *totals, grants = map(math.fsum, terms)
            load = user_slots[number] / world.slots if self._site_totals else len(rows)
            summary = {"site": site.name, "users": len(rows), "servers": site.servers}
            counters = Counters(*totals)
            # Made by subtraction, so nothing may be rounded to a little less than nothing.
            counters = counters._replace(squared_error=max(counters.squared_error, 0.0))
            summary |= outcome(rows) | outcome_summary(counters, int(grants))
            summary.pop("ping_pongs", None)
            summary.pop("handovers", None)
            summaries.append(
                summary | {"mean_users": float(load), "arrivals": int(arrivals[number])}
            )
        return summaries
