"""When the simulator may take a short cut. Each lists what it can take, and changes no result."""

from user_agent.learning import LEARNERS, STILL_LEARNERS
from user_agent.learning.swapping import PRIORS
from whittle_common.model.options import Option, options_in
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import World
from whittle_common.policies.registry import traits_of

_STILL_WHILE_IDLE = {
    *(Option.TRACE, Option.DEADLINE_QUEUE, Option.DROP_LOST, Option.WEIGHTS, Option.OWN_PENALTY),
    *(Option.CHANNEL_LOGS, Option.DRAWN_SAVINGS, Option.LEARNING, Option.UPLINK_LIMIT),
    *(Option.MAP, Option.SITE_SPEEDS, Option.CLOUD, Option.SHARE_CAP),
}
_SIDE_BY_SIDE = {*_STILL_WHILE_IDLE, Option.BAND, Option.BATTERIES}


def learns_per_user(scenario: Scenario) -> bool:
    """A learner or a prior of the user's is promised the users of one cell."""
    return scenario.learner in LEARNERS.built_in and scenario.prior in (None, *PRIORS.built_in)


def can_mix_cells(scenario: Scenario) -> bool:
    """Whether the users of many cells may be one array."""
    return traits_of(scenario.policy).per_user and learns_per_user(scenario)


def can_skip_idle_slots(world: World) -> bool:
    still = world.scenario.learner in STILL_LEARNERS and options_in(world) <= _STILL_WHILE_IDLE
    return still and can_mix_cells(world.scenario)


def can_run_side_by_side(world: World) -> bool:
    """Whether other seeds and sizes may be further sites of its map."""
    return can_mix_cells(world.scenario) and options_in(world) <= _SIDE_BY_SIDE
