"""What the live page shows: a sample a second, and who holds the servers now."""

from collections import Counter, deque
from itertools import compress, islice
from typing import Any, NamedTuple

from bs_server.cell.overload.pacer import Pacer
from bs_server.cell.station import Station
from bs_server.monitoring.log_lines import overload_advice
from bs_server.monitoring.work import WorkFigures
from bs_server.work.tally import Hold

SAMPLE_S = 1.0
_SAMPLES = 300
_HOLD_SAMPLES = 10
_NAMES_SHOWN, _OTHERS_SHOWN = 120, 24


class _Totals(NamedTuple):
    time_s: float
    slots: float
    grants: float
    user_slots: float
    late: float
    completed: float
    missed: float
    energy_mj: float
    busy_s: float
    batch_grants: float
    waited_s: float


class History:
    """Call `sample` every `SAMPLE_S`."""

    def __init__(self, station: Station, now: float) -> None:
        self._station = station
        self._began = now
        self._before = self._totals(now)
        self._holds: deque[Counter[Hold]] = deque([Counter()], maxlen=_HOLD_SAMPLES)
        self._samples: deque[dict[str, float | None]] = deque(maxlen=_SAMPLES)

    def sample(self, now: float) -> None:
        """Add a point for the time since the last. A figure with nothing behind it is None."""
        totals, auction = self._totals(now), self._station.auction
        gain = _Totals(*(new - old for new, old in zip(totals, self._before, strict=True)))
        self._before = totals
        granted = _ratio(100 * gain.grants, gain.slots * auction.servers)
        running = _ratio(gain.busy_s, gain.time_s) or 0.0
        if running and auction.servers:
            granted = min(max(granted or 0, 100 * running / auction.servers), 100)
        sample = {
            "time_s": now - self._began,
            "completion": _ratio(100 * gain.completed, gain.completed + gain.missed),
            "energy": _ratio(gain.energy_mj, gain.slots),
            "utilisation": granted,
            "price": auction.price if gain.slots else None,
            "lateness": _ratio(100 * gain.late, gain.user_slots),
        }
        if self._station.handlers:
            sample |= {"running": running, "wait": _ratio(1000 * gain.waited_s, gain.batch_grants)}
        self._samples.append(sample)
        self._holds.append(self._station.scheduler.tally.holds.copy())

    def state(self, search: str, now: float) -> dict[str, Any]:
        """The page's data, listing the users whose names contain `search`."""
        station, search = self._station, search.casefold()
        holders = [
            name
            for member in station.roster.members.values()
            if member.granted is not None
            for name in compress(member.names, member.granted.tolist())
            if name not in member.claimed
        ]
        holding = len(holders) + station.scheduler.calls_running
        holders += station.scheduler.users_running()
        matching = [name for name in holders if search in name.casefold()] if search else holders
        shown = set(matching[:_NAMES_SHOWN])
        everybody = station.roster.holders
        others = (name for name in everybody if search in name.casefold() and name not in shown)
        clock = station.clock
        return {
            "overload": overload_advice(clock) if isinstance(clock, Pacer) else None,
            "others": list(islice(others, _OTHERS_SHOWN)) if search else [],
            "policy": station.rules.policy,
            "pace_s": station.clock.pace_s,
            "started": station.started,
            "slot": station.slot,
            "users": len(station.roster.holders),
            "servers": station.auction.servers,
            "completed": self._before.completed,
            "missed": self._before.missed,
            "energy_saved_j": self._before.energy_mj / 1000,
            "work": WorkFigures.of(station.scheduler, now)._asdict() if station.handlers else None,
            "held_back": [
                {"reason": why, "text": why.text, "count": count}
                for why, count in (station.scheduler.tally.holds - self._holds[0]).most_common()
            ],
            "holding": holding,
            "matching": len(matching),
            "holders": matching[:_NAMES_SHOWN],
            "samples": list(self._samples),
        }

    def _totals(self, now: float) -> _Totals:
        tally, counted = self._station.tally, self._station.roster.totals()
        slots = (tally.slots, tally.grants, tally.user_slots, tally.late_user_slots)
        tasks = (counted.completed, counted.missed, counted.energy_saved_mj)
        work = WorkFigures.of(self._station.scheduler, now)
        return _Totals(now, *slots, *tasks, work.busy_s, work.grants, work.waited_s)


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
