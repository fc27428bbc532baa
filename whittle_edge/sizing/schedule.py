"""A workload's offers: who submits what, and when. They never wait for an answer."""

import random
from collections.abc import Iterator
from typing import NamedTuple

from whittle_edge.sizing.workload import LARGEST_SIZE, Kind, Stage, Workload

_JITTER = 0.2


class Offer(NamedTuple):
    """A frame or a burst, which is on time if all of its stages are."""

    at_s: float
    """From the start of the warm-up."""
    device: str
    kind: int
    """Its place in `Workload.devices`."""
    deadline_s: float
    sizes: tuple[tuple[float, ...], ...]
    """For each stage, each item's size as a multiple of the median."""


class Ending(NamedTuple):
    """What came of an offer."""

    latency_s: float
    cause: str | None = None
    """Why it missed its deadline. None if it was on time."""


def device_names(kind: Kind) -> list[str]:
    return [f"{kind.name}-{number}" for number in range(kind.count)]


def schedule(workload: Workload) -> list[Offer]:
    """In order of time. Adding devices leaves the offers of the others as they were."""
    offers = []
    for place, kind in enumerate(workload.devices):
        for number, name in enumerate(device_names(kind)):
            rng = random.Random(f"{workload.seed} {place} {number}")
            for at_s in _times(kind, workload.ends_s, rng):
                sizes = tuple(_sizes(stage, rng) for stage in kind.stages)
                offers.append(Offer(at_s, name, place, kind.deadline_ms / 1000, sizes))
    return sorted(offers)


def _times(kind: Kind, until_s: float, rng: random.Random) -> Iterator[float]:
    is_poisson, jitter = kind.arrivals == "poisson", _JITTER * (kind.arrivals == "jittered")
    periods = rng.expovariate(1) if is_poisson else rng.random()
    while (at_s := periods / kind.per_second) < until_s:
        yield at_s
        periods += rng.expovariate(1) if is_poisson else rng.uniform(1 - jitter, 1 + jitter)


def _sizes(stage: Stage, rng: random.Random) -> tuple[float, ...]:
    count = rng.randint(*stage.burst)
    if not stage.size_sigma:
        return (1.0,) * count
    return tuple(min(rng.lognormvariate(0, stage.size_sigma), LARGEST_SIZE) for _ in range(count))
