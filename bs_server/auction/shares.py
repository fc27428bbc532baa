"""The cap on one user's share of recent slots."""

import numpy as np

from whittle_common.base.arrays import Bools, Keys

WINDOW_SLOTS = 50


class ShareCap:
    """Remembers recent grants by user, not by connection: rejoining wipes nothing."""

    def __init__(self, max_share: float) -> None:
        self.max_share = max_share
        self._users: Keys = np.zeros(0, np.uint64)
        self._history: Keys = np.zeros(0, np.uint64)
        """Bit n is set if the user was granted n + 1 slots ago."""

    def allows(self, keys: Keys) -> Bools:
        """Who may be granted now without passing the cap in the window that ends here."""
        most = int(self.max_share * WINDOW_SLOTS + 1e-9)
        grants = np.unpackbits(self._history.view(np.uint8)).reshape(-1, 64).sum(axis=1)
        return ~np.isin(keys, self._users[grants >= most])

    def record(self, granted: Keys) -> None:
        users = np.union1d(self._users, granted)
        history = np.zeros(len(users), np.uint64)
        history[np.searchsorted(users, self._users)] = self._history << np.uint64(1)
        history[np.searchsorted(users, granted)] |= np.uint64(1)
        history &= np.uint64(2 ** (WINDOW_SLOTS - 1) - 1)
        self._users, self._history = users[history != 0], history[history != 0]

    def rest(self, slots: int) -> None:
        for _ in range(min(slots, WINDOW_SLOTS)):
            self.record(self._users[:0])


def share_cap(max_share: float, earlier: ShareCap | None) -> ShareCap | None:
    """None for no cap. A cap that is only moved keeps its memory."""
    if max_share >= 1:
        return None
    cap = earlier or ShareCap(max_share)
    cap.max_share = max_share
    return cap
