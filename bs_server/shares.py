"""The cap on one user's share of recent slots."""

import numpy as np

from whittle_common.base.arrays import Bools, Keys

WINDOW_SLOTS = 50


class ShareCap:
    """Remembers recent grants by user, not by connection: rejoining wipes nothing."""

    def __init__(self, max_share: float) -> None:
        self._most = int(max_share * WINDOW_SLOTS + 1e-9)
        self._users: Keys = np.zeros(0, np.uint64)
        self._history: Keys = np.zeros(0, np.uint64)
        """Bit n is set if the user was granted n + 1 slots ago."""

    def allows(self, keys: Keys) -> Bools:
        """Who may be granted now without passing the cap in the window that ends here."""
        return ~np.isin(keys, self._users[np.bitwise_count(self._history) >= self._most])

    def record(self, granted: Keys) -> None:
        users = np.union1d(self._users, granted)
        history = np.zeros(len(users), np.uint64)
        history[np.searchsorted(users, self._users)] = self._history << np.uint64(1)
        history[np.searchsorted(users, granted)] |= np.uint64(1)
        history &= np.uint64(2 ** (WINDOW_SLOTS - 1) - 1)
        self._users, self._history = users[history != 0], history[history != 0]
