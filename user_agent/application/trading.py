"""What a device tells its stations: it uses the grants that it holds, and bids for more."""

import math
from collections.abc import Callable

from user_agent.application.backlog import Backlog
from user_agent.application.bidding import Bidding
from user_agent.application.cadence import Cadence
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.edge_link import EdgeLink
from user_agent.application.offloading import NOTHING, Offloading
from user_agent.application.planning import Prospect
from user_agent.application.spreading import Spreading
from user_agent.application.submissions import Submission
from whittle_common.protocol.work import Standing


class Trading:
    """Call `trade` after each change, and when `due` comes."""

    def __init__(
        self, backlog: Backlog, saves_energy: Callable[[Submission], bool], phase: float
    ) -> None:
        self.offloading, self.cadence = Offloading(backlog), Cadence()
        self._saves_energy, self._spreading = saves_energy, Spreading(phase)
        self.due = math.inf

    def choose(
        self, prospects: list[Prospect], edge: EdgeEstimate, bidding: Bidding, now: float
    ) -> list[Prospect]:
        """A policy that does not plan in seconds weighs energy for itself."""
        saves = self._saves_energy if bidding.plans_in_seconds else lambda _: True
        return self.offloading.choose(prospects, edge, saves, now) if prospects else []

    def trade(
        self, links: list[EdgeLink], prospects: list[Prospect], slot_ends_at: float, now: float
    ) -> None:
        """Raises InputError if a plug-in policy does."""
        self.due, offers = math.inf, []
        is_spread = len(links) > 1
        for link in self._spreading.in_turn(links) if is_spread else links:
            chosen, value = self.choose(prospects, link.edge, link.bidding, now), None
            if chosen:
                terms = (link.edge, link.prices, link.clock.ahead_s, now)
                value = link.bidding.value(chosen[0], prospects, *terms)
                if not link.bidding.plans_in_seconds:
                    self.due = slot_ends_at
            chosen = [] if value is None else chosen
            while link.unused and _has_unsent(chosen) and self._send(link, chosen, now):
                if is_spread:
                    self._spreading.sent(link, now)
            offers.append((link, chosen, value))
        for link, chosen, value in offers:
            lost = set()
            if chosen and chosen[0].standing is not Standing.DOOMED:
                lost = {p.submission for p in prospects if p.standing is Standing.DOOMED}
            link.release(lost)
            self._bid(link, chosen, value, now)

    def _send(self, link: EdgeLink, chosen: list[Prospect], now: float) -> bool:
        edge = link.edge
        # A grant that can be kept waits until the link has room.
        if (
            edge.ahead
            and edge.link.under_way
            and not self.offloading.want(chosen, edge, now).grants
        ):
            return False
        if chunk := self.offloading.pack(chosen, edge, now):
            link.send(chunk, now)
        return chunk is not None

    def _bid(self, link: EdgeLink, chosen: list[Prospect], value: float | None, now: float) -> None:
        want = self.offloading.want(chosen, link.edge, now) if _has_unsent(chosen) else NOTHING
        wanted, like, items, again_at = want
        self.due, ask, due = min(self.due, again_at), None, math.inf
        if like is not None:
            ask = link.ask_for(like, items, now, due := like.useful_until, now)
        elif link.edge.ahead and not link.unused and (last := self.cadence.last) is not None:
            window, last_value = self.cadence.next_window(link.edge, now), link.bidding.last_value
            if window is not None and last_value is not None:
                wanted, ask, due = 1, link.ask_for(last, 1, *window, now), window[1]
                value = last_value if value is None else value
        link.stand(value, wanted, ask, due, now)


def _has_unsent(chosen: list[Prospect]) -> bool:
    return len(chosen) > 1 or (bool(chosen) and chosen[0].submission.sendable > 0)
