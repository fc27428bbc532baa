"""Warns of a cloud rule, handover rule or arrival process whose results depend on the hosting."""

import functools
import warnings
from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import WhittleEdgeWarning
from whittle_common.base.held import Held
from whittle_common.model.scenario import BUILT_IN_CHOICES, Scenario
from whittle_common.model.world import Inputs, World
from whittle_common.plugins.loading import public_name
from whittle_common.policies.builtin import whittle_index
from whittle_common.policies.parameters import arguments_for, parameters_of
from whittle_common.policies.registry import (
    POLICIES,
    Traits,
    cloud_rule_owner,
    traits_of,
    with_traits,
)
from whittle_common.program.independence import in_fresh_processes
from whittle_edge.simulation.networks import Network
from whittle_edge.simulation.plugins import REGISTRIES

_USERS, _FEW_USERS = 24, 7
_KEPT = ("max_duration", "max_subtasks", "cloud_price_mj", "battery_j", "band_hz")
"""The settings that decide what a part may return, or finds in its view."""


def warn_of_own_parts(scenario: Scenario) -> None:
    """Each is tried on a small map, with all users hosted together and in groups."""
    parts = {}
    for setting in ("handover", "arrivals"):
        if (spec := getattr(scenario, setting)) not in (None, *BUILT_IN_CHOICES[setting]):
            registry = REGISTRIES[setting]
            parts[f"the {registry.kind} {public_name(spec)!r}"] = setting, registry.find(spec)
    owner = "" if scenario.cloud_price_mj is None else cloud_rule_owner(scenario.policy)
    if owner not in ("", *POLICIES.built_in):
        parts[f"the cloud rule of {owner!r}"] = "cloud", traits_of(scenario.policy).cloud
    kept = {name: getattr(scenario, name) for name in _KEPT}
    town = Scenario(users=_USERS, servers=2, slots=20, hex_sites=3, **kept)
    for culprit, (setting, part) in parts.items():
        if _depends_on_hosting(town, setting, Held.of(part), scenario.params):
            warnings.warn(
                f"{culprit} looks across users or draws random numbers of its own, so results "
                "depend on more than the scenario and its seed; draw with its argument's uniform()",
                WhittleEdgeWarning,
                stacklevel=3,
            )


@functools.lru_cache(maxsize=64)
def _depends_on_hosting(
    town: Scenario, setting: str, part: Held, params: tuple[tuple[str, str], ...]
) -> bool:
    whole, split = in_fresh_processes(
        [functools.partial(_totals, town, setting, part, params, n) for n in (_USERS, _FEW_USERS)]
    )
    return whole is not None and split is not None and not np.array_equal(whole, split)


def _totals(
    town: Scenario, setting: str, part: Any, params: tuple[tuple[str, str], ...], fleet_users: int
) -> Floats:
    if setting == "cloud":
        own = [pair for pair in params if pair[0] in parameters_of(part.item)]
        rule = functools.partial(part.item, **arguments_for("the cloud rule", part.item, own))
        setting, part = "policy", with_traits(whittle_index, Traits(cloud=rule, per_user=True))
    network = Network(World.build(town.replace(**{setting: part}), Inputs()), False, fleet_users)
    for _ in network.run():
        pass
    return np.hstack([fleet.totals for fleet in network.fleets])
