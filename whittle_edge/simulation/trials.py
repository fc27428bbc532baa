"""Tries a user's plug-ins on a small map, with all users hosted together and with each alone."""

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
from whittle_edge.simulation.shortcuts import learns_per_user

_USERS = 24
_KEPT = ("max_duration", "max_subtasks", "cloud_price_mj", "battery_j", "band_hz", "savings")
"""The settings that decide what a plug-in may return, or finds in its view."""


def learns_alike_together(scenario: Scenario) -> bool:
    """Whether the scenario's learner and prior give many users at once what they give each."""
    if learns_per_user(scenario):
        return True
    named = {name: spec for name in ("learner", "prior") if (spec := getattr(scenario, name))}
    town = _town(scenario).replace(**{n: REGISTRIES[n].sendable(s) for n, s in named.items()})
    versions = tuple(Held.of(REGISTRIES[name].find(spec)) for name, spec in named.items())
    return _hosting_matters(town, versions) is False


def warn_of_own_parts(scenario: Scenario) -> None:
    """Warn of a handover rule, arrival process or cloud rule that depends on the hosting."""
    parts: dict[str, tuple[str, Any]] = {}
    for setting in ("handover", "arrivals"):
        if (spec := getattr(scenario, setting)) not in (None, *BUILT_IN_CHOICES[setting]):
            registry = REGISTRIES[setting]
            parts[f"the {registry.kind} {public_name(spec)!r}"] = setting, registry.find(spec)
    owner = "" if scenario.cloud_price_mj is None else cloud_rule_owner(scenario.policy)
    if owner not in ("", *POLICIES.built_in):
        rule = Held.of(traits_of(scenario.policy).cloud)
        parts[f"the cloud rule of {owner!r}"] = "policy", _index_with(rule, scenario.params)
    for culprit, (setting, part) in parts.items():
        if _hosting_matters(_town(scenario).replace(**{setting: part})):
            warnings.warn(
                f"{culprit} looks across users or draws random numbers of its own, so results "
                "depend on more than the scenario and its seed; draw with its argument's uniform()",
                WhittleEdgeWarning,
                stacklevel=3,
            )


def _town(scenario: Scenario) -> Scenario:
    kept = {name: getattr(scenario, name) for name in _KEPT}
    return Scenario(users=_USERS, servers=2, slots=20, hex_sites=3, **kept)


@functools.lru_cache(maxsize=64)
def _index_with(cloud_rule: Held, params: tuple[tuple[str, str], ...]) -> Any:
    """A policy that is known to be sound, with this rule."""
    rule = cloud_rule.item
    own = [pair for pair in params if pair[0] in parameters_of(rule)]
    bound = functools.partial(rule, **arguments_for("the cloud rule", rule, own))
    return with_traits(whittle_index, Traits(cloud=bound, per_user=True))


@functools.lru_cache(maxsize=64)
def _hosting_matters(town: Scenario, versions: tuple[Held, ...] = ()) -> bool | None:
    """None if it cannot be tried. `versions` tells apart plug-ins of one name."""
    whole, alone = in_fresh_processes([functools.partial(_totals, town, n) for n in (_USERS, 1)])
    return None if whole is None or alone is None else not np.array_equal(whole, alone)


def _totals(town: Scenario, fleet_users: int) -> Floats:
    network = Network(World.build(town, Inputs()), False, fleet_users)
    for _ in network.run():
        pass
    return np.hstack([fleet.totals for fleet in network.fleets])
