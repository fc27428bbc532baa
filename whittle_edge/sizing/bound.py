"""The most offers that any scheduler could have on time.

The cheapest offers fill the edge's time, at the fullest batches that their deadlines allow, and
the smallest fill the link's. Whichever holds fewer is the bound. It leaves out when offers
arrive, so no scheduler need be able to reach it.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from whittle_edge.sizing.link import SharedLink
from whittle_edge.sizing.schedule import Offer
from whittle_edge.sizing.workload import Stage, Workload


class _Need(NamedTuple):
    edge_s: float
    up_bytes: float
    down_bytes: float


def bound(workload: Workload, offers: Sequence[Offer], link: SharedLink) -> float | None:
    """As a share of these offers. None if a handler's cost is not known."""
    if not offers or any(stage.call_ms is None for stage in workload.stages):
        return None
    needs = [need for offer in offers if (need := _need(workload, offer, link)) is not None]
    begin_s, end_s = workload.warm_up_s, max(offer.at_s + offer.deadline_s for offer in offers)
    supplies = (
        sum(workload.servers) * (end_s - begin_s),
        link.up.capacity.bytes_between(begin_s, end_s),
        link.down.capacity.bytes_between(begin_s, end_s),
    )
    counts = (
        bisect.bisect_right(list(itertools.accumulate(sorted(column))), supply)
        for column, supply in zip(zip(*needs, strict=True), supplies, strict=False)
    )
    return min(counts, default=0) / len(offers)


def _need(workload: Workload, offer: Offer, link: SharedLink) -> _Need | None:
    """None if the offer cannot be on time even with the site to itself."""
    settings, edge_s, up_bytes, down_bytes = workload.link, 0.0, 0.0, 0.0
    left_s = offer.deadline_s - (settings.round_trip_ms - 2 * settings.jitter_ms) / 1000
    for stage, sizes in zip(workload.devices[offer.kind].stages, offer.sizes, strict=True):
        assert stage.call_ms is not None
        fixed_s, each_s = (part / 1000 for part in stage.call_ms)
        size, count, largest = _left_for_edge(stage, sizes, offer.deadline_s)
        if not count:
            continue
        upload_s = largest * stage.item_bytes / link.up.capacity.peak_bytes_per_s
        if upload_s + fixed_s + largest * each_s > left_s:
            return None
        batch = stage.batch or 1
        if each_s and not stage.size_sigma and _has_one_cost(workload, stage):
            batch = min(batch, max(int((left_s - fixed_s) / each_s + 1e-9), 1))
        edge_s += count * fixed_s / batch + size * each_s
        up_bytes += size * stage.item_bytes
        down_bytes += count * stage.result_bytes
    return _Need(edge_s, up_bytes, down_bytes)


def _has_one_cost(workload: Workload, stage: Stage) -> bool:
    """Otherwise cheaper items of another kind could fill its calls."""
    sharing = (o for kind in workload.devices for o in kind.stages if o.handler == stage.handler)
    return all((o.call_ms, o.size_sigma) == (stage.call_ms, 0) for o in sharing)


def _left_for_edge(
    stage: Stage, sizes: Sequence[float], deadline_s: float
) -> tuple[float, int, float]:
    """At least what the device must send: its size in all, its items, and its largest item."""
    if stage.device_ms is None:
        return sum(sizes), len(sizes), max(sizes)
    room = 1000 * deadline_s / stage.device_ms if stage.device_ms else math.inf
    ordered = sorted(sizes)
    sent = ordered[bisect.bisect_right(list(itertools.accumulate(ordered)), room + 1e-9) :]
    if not sent:
        return 0.0, 0, 0.0
    size = max(sum(sizes) - room, sum(ordered[: len(sent)]))
    return size, len(sent), ordered[-1] if ordered[-1] > room else ordered[0]
