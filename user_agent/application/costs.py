"""What real items cost in time and energy, put in the model's terms."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from whittle_common.base import limits
from whittle_common.base.settings import Positive, Settings, setting
from whittle_common.model import energy

SLOT_FILL = 0.8
"""The part of a slot that a batch aims to take. One that overruns holds its server for two."""

_NEWEST_WEIGHT = 0.3


@dataclass(frozen=True, kw_only=True)
class EnergyModel(Settings):
    """A grant saves the computing that it replaces, less the sending. Defaults: a small board."""

    compute_w: Positive = setting(0.5, "Power drawn while a handler runs on the device.")
    radio_w: Positive = setting(0.2, "Power drawn while sending.")
    uplink_bps: Positive = setting(50e6, "Rate of sending.")

    def saving_mj(self, local_s: float, size_bytes: float) -> float:
        terms = (1000 * self.compute_w * local_s, 8 * size_bytes, self.radio_w, self.uplink_bps)
        return float(energy.saving_mj(*map(np.asarray, terms)))


class ModelTask(NamedTuple):
    slots_left: int
    subtasks_left: int
    speedup: int


class Timings:
    """Seconds an item of one handler takes: here, and at the edge with the journey included."""

    def __init__(self, speedup: float) -> None:
        self._guessed_speedup = speedup
        self._local_s: float | None = None
        self._edge_s: float | None = None

    def ran_locally(self, item_s: float) -> None:
        self._local_s = _blend(self._local_s, item_s)

    def ran_at_edge(self, item_s: float) -> None:
        self._edge_s = _blend(self._edge_s, item_s)

    def lost_at_edge(self, waited_s: float) -> None:
        """An item would have taken at least this long. On a slow link, batches so get smaller."""
        if waited_s > self.edge_s(0):
            self.ran_at_edge(waited_s)

    def local_s(self, unknown_s: float) -> float:
        """`unknown_s` stands in until the device has finished an item."""
        return self._local_s or unknown_s

    def edge_s(self, pace_s: float) -> float:
        return self._edge_s or self.local_s(pace_s) / self._guessed_speedup

    def batch_items(self, pace_s: float) -> int:
        return max(1, int(min(SLOT_FILL * pace_s / self.edge_s(pace_s), limits.ITEMS_PER_BATCH)))

    def in_model_terms(self, items: int, time_left_s: float, pace_s: float) -> ModelTask:
        """A subtask is a slot of the device's own work.

        A bid is decided a slot after it is made, so both time and work count from then.
        """
        local_s, edge_s = self.local_s(pace_s), self.edge_s(pace_s)
        from_edge = self.batch_items(pace_s) * local_s / (pace_s * math.ceil(edge_s / pace_s))
        return ModelTask(
            slots_left=int(min(time_left_s / pace_s, limits.SLOTS)) - 1,
            subtasks_left=min(math.ceil(items * local_s / pace_s) - 1, limits.SUBTASKS),
            # The device works on beside the edge. Never below 2, or one slow batch would end
            # the bidding, and with it the measuring.
            speedup=min(max(2, 1 + int(from_edge)), limits.SPEEDUP),
        )


def _blend(average: float | None, newest: float) -> float:
    newest = max(newest, 1e-7)
    return newest if average is None else average + _NEWEST_WEIGHT * (newest - average)
