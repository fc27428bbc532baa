"""Builds the shared link from its settings, reading its radio log if it has one."""

import dataclasses
import functools

from whittle_common.base.errors import InputError
from whittle_edge.sizing.link import LOG_STEP_S, SharedLink
from whittle_edge.sizing.workload import LinkSettings


def build_link(settings: LinkSettings, seed: int = 0) -> SharedLink:
    return SharedLink(settings, seed, log_rates_bps(settings))


@functools.lru_cache(maxsize=1)
def log_rates_bps(settings: LinkSettings) -> tuple[float, ...]:
    """Several logs play one after another. A signal becomes a rate as in the model."""
    if settings.channel is None:
        return ()
    import numpy as np

    from whittle_common.model.channel import Radio
    from whittle_common.model.scenario import Scenario
    from whittle_common.readers.loading import load_world
    from whittle_common.readers.radio import read_radio

    files = {"channel": settings.channel, "map": settings.map, "unit": settings.unit}
    logs = read_radio(Scenario(slot_seconds=LOG_STEP_S).replace(**files))
    device = load_world(Scenario(users=1)).devices
    rates: list[float] = []
    for log in logs:
        radio = Radio.deal([dataclasses.replace(log, user=device.names[0])], device)
        steps = np.arange(len(log.values))
        rates += np.nan_to_num(radio.rate_bps(device, np.zeros_like(steps), steps)).tolist()
    if max(rates) < 1000:
        raise InputError(f"channel: {settings.channel} never reaches 1 kbit/s; check its unit")
    return tuple(rates)
