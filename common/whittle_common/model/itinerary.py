"""Where users were during a run: worked out again from their paths and their handovers."""

from collections.abc import Iterator

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.geography import Places
from whittle_common.model.movement import Walk
from whittle_common.model.world import World


class Itinerary:
    """`moves` has a column per handover, and three rows: the slot, the user and the site joined."""

    def __init__(self, world: World, moves: Ints) -> None:
        self._world, self._paths = world, world.roaming.paths if world.roaming else None
        self._homes = world.homes() if world.roaming is None else world.roaming.homes
        self.slot, self.user, self.joined = moves[:, np.lexsort(moves[:2])]
        self._span = int(self.slot.max(initial=0)) + 1

    def site(self, users: Ints, slots: Ints | int) -> Ints:
        """Where each of these users was attached in its slot."""
        asked = users * self._span + np.clip(slots, -1, self._span - 1)
        latest = np.searchsorted(self.user * self._span + self.slot, asked, side="right") - 1
        own = np.append(self.user, -1)[latest] == users
        return np.where(own, np.append(self.joined, 0)[latest], self._homes[users])

    def places(self, slots: Ints) -> Iterator[Places]:
        """Everybody's, in each of these ascending slots."""
        walk = None if self._paths is None else Walk(self._paths)
        origins = Places.among(self._world.devices.columns)
        assert origins is not None
        for slot in slots.tolist():
            yield origins if walk is None else walk.at(slot)

    def distance_m(self, users: Ints, slots: Ints) -> Floats:
        """How far each of these users was from its site in its slot."""
        order = np.argsort(slots, kind="stable")
        distinct, starts = np.unique(slots[order], return_index=True)
        east, north = np.zeros((2, len(users)))
        for rows, places in zip(np.split(order, starts[1:]), self.places(distinct), strict=False):
            east[rows], north[rows] = places.east[users[rows]], places.north[users[rows]]
        assert self._world.roaming is not None
        sites = self._world.roaming.sites
        return Places(east, north, sites.in_metres).distance_m(sites[self.site(users, slots)])
