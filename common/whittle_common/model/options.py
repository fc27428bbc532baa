"""Which parts of the model a world uses, beyond the paper's.

A bound or a short cut lists the options that it can take, so a new one is safe by default.
"""

from enum import StrEnum

from whittle_common.model.scenario import BUILT_IN_CHOICES
from whittle_common.model.world import World


class Option(StrEnum):
    """The values are phrases for messages."""

    TRACE = "a trace of tasks"
    OWN_ARRIVALS = "an arrival process of your own"
    CHANNEL_LOGS = "channel logs"
    DRAWN_SAVINGS = "gaussian or laplace savings"
    LEARNING = "a learner"
    MAP = "a map"
    MOVEMENT = "movement"
    ROAMING = "handovers"
    PRICE_HANDOVER = "handover by price"
    OWN_HANDOVER = "a handover rule of your own"
    SITE_SPEEDS = "sites with speeds of their own"
    ABSENCES = "users that come and go"
    UPLINK_LIMIT = "a limited uplink"
    BAND = "a shared band"
    BATTERIES = "batteries"
    CLOUD = "a cloud"
    WEIGHTS = "weights"
    DEADLINE_QUEUE = "queues in order of deadline"
    DROP_LOST = "dropping of lost tasks"
    SHARE_CAP = "a cap on a user's share"
    OWN_PENALTY = "a penalty of your own"


def options_in(world: World) -> frozenset[Option]:
    scenario, devices, trace, roaming = world.scenario, world.devices, world.trace, world.roaming
    in_use = {
        Option.TRACE: trace is not None,
        Option.OWN_ARRIVALS: trace is None and scenario.arrivals is not None,
        Option.CHANNEL_LOGS: world.radio is not None,
        Option.DRAWN_SAVINGS: scenario.savings != "physical",
        Option.LEARNING: scenario.learner != "known",
        Option.MAP: world.map is not None,
        Option.MOVEMENT: roaming is not None and roaming.paths is not None,
        Option.ROAMING: roaming is not None,
        Option.PRICE_HANDOVER: scenario.handover == "priced",
        Option.OWN_HANDOVER: scenario.handover not in BUILT_IN_CHOICES["handover"],
        Option.SITE_SPEEDS: devices.server_ghz is not None,
        Option.ABSENCES: devices.stay is not None,
        Option.UPLINK_LIMIT: scenario.limits_uplink,
        Option.BAND: scenario.band_hz is not None,
        Option.BATTERIES: "battery_j" in devices.columns,
        Option.CLOUD: scenario.cloud_price_mj is not None,
        Option.WEIGHTS: "weight" in devices.columns if trace is None else trace.weight is not None,
        Option.DEADLINE_QUEUE: trace is not None and scenario.queue == "deadline",
        Option.DROP_LOST: scenario.drop_lost,
        Option.SHARE_CAP: scenario.max_share < 1,
        Option.OWN_PENALTY: scenario.penalty not in BUILT_IN_CHOICES["penalty"],
    }
    return frozenset(option for option in Option if in_use[option])
