"""Drives the agent's and the server's cores with no network in between."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bs_server.auction import Auction
from user_agent.fleet import Account, Fleet
from whittle_common.base.arrays import Bools, Ints
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import Site, World
from whittle_common.protocol.messages import Offers
from whittle_common.readers.loading import load_world
from whittle_edge.results.result import Result

Progress = Callable[[int, int], None]
"""Told how many steps are done, and of how many."""

_FLEET_USERS = 100_000
"""Users in one array: enough to spread NumPy's overhead, few enough for the processor's cache."""


class SimulatedCell:
    """One site's users and its auction."""

    def __init__(self, world: World, site: Site, record: bool, fleet_users: int) -> None:
        self._rows = np.array_split(site.rows, -(-len(site.rows) // fleet_users))
        self._edges = np.cumsum([len(rows) for rows in self._rows])[:-1]
        self._keys = world.devices.keys[site.rows]
        self.fleets = [Fleet(world.part(rows), record, site.servers) for rows in self._rows]
        self.auction = Auction(world.scenario, site.servers)
        self.prices: list[float] | None = [] if record else None

    def offers(self) -> Offers:
        return Offers.join([fleet.offers(self.auction.prices) for fleet in self.fleets])

    def settle(self, offers: Offers) -> Bools:
        """Decide the open slot on these offers, and let every user act on it."""
        granted = self.auction.decide(self.fleets[0].slot, self._keys, offers)
        if self.prices is not None:
            self.prices.append(self.auction.price)
        parts: Sequence[Bools] = np.split(granted, self._edges) if len(self._edges) else [granted]
        for fleet, part in zip(self.fleets, parts, strict=True):
            fleet.end_slot(part)
        return granted

    def accounts(self) -> list[tuple[Ints, Account]]:
        return [(rows, f.account()) for rows, f in zip(self._rows, self.fleets, strict=True)]


def simulate_world(world: World, record: bool, progress: Progress | None = None) -> Result:
    sites = [site for site in world.sites if len(site.rows)]
    accounts = []
    for number, site in enumerate(sites):
        cell = SimulatedCell(world, site, record, _FLEET_USERS)
        for slot in range(world.slots):
            cell.settle(cell.offers())
            if progress is not None:
                progress(number * world.slots + slot + 1, len(sites) * world.slots)
        accounts += cell.accounts()
    return Result(world, accounts)


def simulate(
    scenario: Scenario | None = None,
    *,
    record: bool = True,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Run a scenario in this process. Further keywords change its settings.

    With `record=False` the result holds no tasks or grants, and memory does not grow with slots.
    """
    world = load_world((scenario or Scenario()).replace(**settings))
    return simulate_world(world, record, progress)
