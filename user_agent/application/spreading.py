"""How a device shares its work among stations: its shares drift to those with the lower load."""

import math
from collections.abc import Sequence

from user_agent.application.edge_link import EdgeLink

_DRIFT_PER_S = 2.0
"""For a difference in load of 1. Faster, and devices would overshoot together."""
_LEAST_SHARE = 0.02
_LONGEST_STEP_S = 0.5
_MOST_CREDIT = 2.0


class Spreading:
    """Stations take turns in proportion to their shares, so that work moves a little at a time."""

    def __init__(self, phase: float) -> None:
        """`phase`, from 0 to 1, keeps devices that start together from taking the same turns."""
        self._shares: dict[EdgeLink, float] = {}
        self._credit: dict[EdgeLink, float] = {}
        self._phase, self._moved_at = phase, -math.inf

    def in_turn(self, links: Sequence[EdgeLink]) -> list[EdgeLink]:
        """The one whose turn it is comes first."""
        if self._shares.keys() != set(links):
            servers = sum(link.servers or 0 for link in links)
            self._shares = {link: (link.servers or 0) / servers for link in links}
            self._credit = {
                link: (self._phase + n / len(links)) % 1 for n, link in enumerate(links)
            }
        return sorted(links, key=lambda link: -self._credit[link] - self._shares[link])

    def sent(self, used: EdgeLink, now: float) -> None:
        shares, step_s = self._shares, min(now - self._moved_at, _LONGEST_STEP_S)
        self._moved_at = now
        mean = sum(share * link.load for link, share in shares.items())
        for link, share in shares.items():
            credit = self._credit[link] + share - (link is used)
            self._credit[link] = min(max(credit, -_MOST_CREDIT), _MOST_CREDIT)
            excess = min(max(link.load - mean, -1), 1)
            shares[link] = max(share * math.exp(-_DRIFT_PER_S * step_s * excess), _LEAST_SHARE)
        total = sum(shares.values())
        self._shares = {link: share / total for link, share in shares.items()}
