"""The search for LitServe's best batch and time-outs on a workload.

A model of its batching loop ranks a grid of several hundred settings. The best few that differ
are then tried on LitServe itself. Both steps use seeds that no figure is reported on.
"""

import heapq
import itertools

from benchmarks.litserve_rival import Tuning
from whittle_edge.sizing.schedule import schedule

MODEL_SEEDS, TRIAL_SEED = (1, 2), 3
MODEL_S, TRIAL_S = 15, 3
BATCHES = (1, 2, 3, 4, 6, 8, 12, 16)
BATCH_TIMEOUTS_S = (0.0, 0.002, 0.005, 0.015, 0.04)
TIMEOUTS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
"""As shares of the deadline."""
TAKING_S = 0.0002
"""For a worker to take one request from the queue."""
OVERHEAD_S, NOISE_S = 0.002, 0.012
"""A request takes the first, and up to the second more, on top of its wait and its call."""


def tuned(workload, trial, emulated=None):
    """A Tuning for each handler. `trial(workload, tunings)` gives the share that was on time.

    For real handlers, `emulated` is the same workload with their measured costs.
    """
    model = (emulated or workload).replace(seconds=MODEL_S)
    lists = {kind.handler: _shortlist(model, place) for place, kind in enumerate(model.devices)}
    short = workload.replace(seed=TRIAL_SEED, seconds=TRIAL_S, warm_up_s=1, slow_spell=None)
    best_share, best = -1.0, None
    for rank in range(max(map(len, lists.values()))):
        tunings = {name: ranked[min(rank, len(ranked) - 1)] for name, ranked in lists.items()}
        if (share := trial(short, tunings)) > best_share:
            best_share, best = share, tunings
        if share == 1:
            break
    return best


def _shortlist(workload, place):
    """The model's best; its best with another batch; and its best with a shorter time-out."""
    kind, runs = workload.devices[place], []
    for seed in MODEL_SEEDS:
        runs.append([o for o in schedule(workload.replace(seed=seed)) if o.kind == place])
    grid = [
        Tuning(batch, wait_s, share * kind.deadline_ms / 1000)
        for batch, wait_s, share in itertools.product(BATCHES, BATCH_TIMEOUTS_S, TIMEOUTS)
        if batch <= (kind.batch or 1)
        and (batch > 1 or not wait_s)
        and wait_s < share * kind.deadline_ms / 1000
    ]

    def merit(tuning):
        met = sum(_on_time(workload, kind, offers, tuning) for offers in runs)
        # With batches and no wait, an idle worker spins, and takes a core from the rest.
        spins = tuning.batch > 1 and not tuning.batch_timeout_s
        return met, not spins, tuning.batch, tuning.timeout_s, -tuning.batch_timeout_s

    ranked = sorted(grid, key=merit, reverse=True)
    first = ranked[0]
    other_batch = next((t for t in ranked if t.batch != first.batch), first)
    sooner = next((t for t in ranked if t.timeout_s < first.timeout_s), first)
    return list(dict.fromkeys([first, other_batch, sooner]))


def _on_time(workload, kind, offers, tuning):
    """First come, first served, with no limit on the link."""
    fixed_s, each_s = (ms / 1000 for ms in kind.call_ms)
    left_s = (kind.deadline_ms - workload.link.round_trip_ms) / 1000 - OVERHEAD_S
    free_at = [0.0] * max(workload.servers[0] // len(workload.devices), 1)
    met = taken = 0
    while taken < len(offers):
        now, batch = heapq.heappop(free_at), []
        now = max(now, offers[taken].at_s - tuning.batch_timeout_s / 2)
        closes = now + tuning.batch_timeout_s
        while taken < len(offers) and len(batch) < tuning.batch:
            offer = offers[taken]
            if offer.at_s > max(now, closes) or (tuning.batch_timeout_s and now > closes):
                now = max(now, closes)
                break
            now, taken = max(now, offer.at_s) + TAKING_S, taken + 1
            if now - offer.at_s <= tuning.timeout_s:
                batch.append(offer)
        if batch:
            now += fixed_s + each_s * sum(offer.sizes[0][0] for offer in batch)
            spares_s = (left_s - (now - offer.at_s) for offer in batch)
            met += sum(min(max(spare_s / NOISE_S, 0), 1) for spare_s in spares_s)
        heapq.heappush(free_at, now)
    return met
