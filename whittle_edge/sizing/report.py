"""What came of a workload, in the figures that `loadtest` and `plan` both give."""

import operator
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from bs_server.work.tally import WorkTally
from whittle_edge.sizing.bound import bound
from whittle_edge.sizing.link import SharedLink
from whittle_edge.sizing.radio_log import build_link
from whittle_edge.sizing.schedule import Ending, Offer
from whittle_edge.sizing.workload import Workload

_Pairs = Sequence[tuple[Offer, Ending]]


class EdgeUse(NamedTuple):
    """Of the calls that ended while offers were counted."""

    busy_s: float = 0.0
    calls: int = 0
    items: int = 0

    @classmethod
    def of(cls, tally: WorkTally) -> "EdgeUse":
        handlers = tally.by_handler.values()
        return cls(tally.busy_s, sum(h.calls for h in handlers), sum(h.items for h in handlers))

    def since(self, before: "EdgeUse") -> "EdgeUse":
        return EdgeUse(*map(operator.sub, self, before))


class LinkUse(NamedTuple):
    """What was sent while offers were counted."""

    up_bytes: int = 0
    down_bytes: int = 0

    @classmethod
    def of(cls, link: SharedLink) -> "LinkUse":
        return cls(link.up.sent_bytes, link.down.sent_bytes)

    def since(self, before: "LinkUse") -> "LinkUse":
        return LinkUse(*map(operator.sub, self, before))


@dataclass(frozen=True)
class Run:
    """One run of a workload, real or on virtual time."""

    workload: Workload
    endings: _Pairs
    """Of every offer, those of the warm-up too."""
    edge: Sequence[EdgeUse] | None
    """For each station, if it could be watched."""
    link: LinkUse | None
    generator: dict[str, Any] | None = None
    """Of a real run: how well the instruments kept time."""
    is_site_known: bool = True
    """A given station may have other servers than the workload says, and so another bound."""

    @property
    def counted(self) -> _Pairs:
        return [pair for pair in self.endings if pair[0].at_s >= self.workload.warm_up_s]

    def figures(self) -> dict[str, Any]:
        """As --json prints them."""
        workload, counted = self.workload, self.counted
        link, offers = build_link(workload.link), [offer for offer, _ in counted]
        kinds = [
            {"name": kind.name, "devices": kind.count}
            | _outcomes([pair for pair in counted if pair[0].kind == place])
            for place, kind in enumerate(workload.devices)
        ]
        return {
            "devices": sum(kind.count for kind in workload.devices),
            "servers": sum(workload.servers) if self.is_site_known else None,
            "seconds": workload.seconds,
            "seed": workload.seed,
            **_outcomes(counted),
            "bound": bound(workload, offers, link) if self.is_site_known else None,
            "kinds": kinds,
            "on_time_by_second": self._by_second(counted),
            "edge": self.edge and self._edge_figures(self.edge),
            "link": self.link and self._link_figures(self.link),
            **({"generator": self.generator} if self.generator else {}),
        }

    def _by_second(self, counted: _Pairs) -> list[float | None]:
        seconds: list[list[bool]] = [[] for _ in range(int(-(-self.workload.seconds // 1)))]
        for offer, ending in counted:
            seconds[int(offer.at_s - self.workload.warm_up_s)].append(ending.cause is None)
        return [_ratio(sum(second), len(second)) for second in seconds]

    def _edge_figures(self, uses: Sequence[EdgeUse]) -> dict[str, Any]:
        busy_s, calls, items = map(sum, zip(*uses, strict=True))
        servers, seconds = self.workload.servers, self.workload.seconds
        return {
            "utilisation": min(busy_s / seconds / sum(servers), 1.0),
            "calls": calls,
            "mean_batch": _ratio(items, calls),
            "utilisation_by_station": [
                min(use.busy_s / seconds / count, 1.0)
                for use, count in zip(uses, servers, strict=True)
            ],
        }

    def _link_figures(self, use: LinkUse) -> dict[str, float | None]:
        workload, link = self.workload, build_link(self.workload.link)
        figures: dict[str, float | None] = {}
        for name, sent, way in zip(("uplink", "downlink"), use, (link.up, link.down), strict=True):
            most = way.capacity.bytes_between(workload.warm_up_s, workload.ends_s)
            share = min(sent / most, 1.0) if way.capacity.is_limited and most else None
            figures |= {f"{name}_mbps": 8e-6 * sent / workload.seconds}
            figures |= {f"{name}_utilisation": share}
        return figures


def _outcomes(pairs: _Pairs) -> dict[str, Any]:
    """Latencies are those of the offers that were on time: the others have no answer to time."""
    by_device: defaultdict[str, list[bool]] = defaultdict(list)
    for offer, ending in pairs:
        by_device[offer.device].append(ending.cause is None)
    shares = [(sum(met) / len(met), name) for name, met in by_device.items()]
    latencies_ms = sorted(1000 * ending.latency_s for _, ending in pairs if ending.cause is None)
    count = len(latencies_ms)
    worst = min(shares, default=None)
    return {
        "offers": len(pairs),
        "on_time_ratio": _ratio(count, len(pairs)),
        "worst_device": worst and {"name": worst[1], "on_time_ratio": worst[0]},
        **{
            f"latency_p{percent}_ms": latencies_ms[count * percent // 100] if count else None
            for percent in (50, 95, 99)
        },
        "misses": dict(Counter(end.cause for _, end in pairs if end.cause).most_common()),
    }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
