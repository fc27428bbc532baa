"""Where each setting that may name a user's code is looked up."""

from user_agent.fleet.arrivals import ARRIVAL_PROCESSES
from user_agent.learning import LEARNERS
from user_agent.learning.swapping import PRIORS
from user_agent.roaming.rules import HANDOVER_RULES
from whittle_common.plugins.loading import Registry
from whittle_common.policies.penalties import PENALTIES
from whittle_common.policies.registry import POLICIES

REGISTRIES: dict[str, Registry] = {
    "policy": POLICIES,
    "learner": LEARNERS,
    "prior": PRIORS,
    "penalty": PENALTIES,
    "handover": HANDOVER_RULES,
    "arrivals": ARRIVAL_PROCESSES,
}
