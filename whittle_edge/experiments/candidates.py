"""Who takes part in a comparison: with which parameters, and measured against whom."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from user_agent.learning import LEARNERS
from whittle_common.base.errors import InputError, WhittleEdgeWarning, suggestion
from whittle_common.base.held import Held
from whittle_common.model.scenario import PLUGIN_SETTINGS, Scenario
from whittle_common.plugins.loading import public_name
from whittle_common.policies.parameters import parameters_of
from whittle_common.policies.registry import POLICIES, traits_of
from whittle_common.program.independence import warn_of_dependence
from whittle_edge.experiments.cases import BOUNDS
from whittle_edge.simulation.trials import warn_of_own_parts

USUAL_POLICIES = ("whittle", "stlw", "stlw-feasible", "edf", "lst", "greedy", "priced", "finish")
"""Those that are compared by default."""


@dataclass(frozen=True)
class Baseline:
    """A policy, which each other is set against under the same learner; or the reverse."""

    setting: str
    name: str


def refuse_bounds(policies: Iterable[str], advice: str) -> None:
    for policy in policies:
        if policy in BOUNDS:
            raise InputError(f"{policy} is a bound, not a policy; {advice}")


def with_baseline(
    candidates: Mapping[str, list[str]], wanted: Any
) -> tuple[dict[str, list[str]], Baseline]:
    """By default the first policy; or the first learner, if only the learners differ."""
    lists = dict(candidates)
    if wanted is None:
        only_learners = len(lists["policy"]) == 1 < len(lists["learner"])
        setting = "learner" if only_learners else "policy"
        return lists, Baseline(setting, str(lists[setting][0]))
    for setting, specs in lists.items():
        for spec in specs:
            if wanted in (str(spec), getattr(spec, "item", spec)):
                return lists, Baseline(setting, str(spec))
    setting = "learner" if wanted in LEARNERS.built_in else "policy"
    spec = Scenario.checked(setting, wanted)
    if spec in BOUNDS:
        raise InputError(f"{spec} is a bound; the baseline is a policy or a learner")
    lists[setting] = distinctly_named([spec, *lists[setting]])
    return lists, Baseline(setting, str(lists[setting][0]))


def distinctly_named(specs: Sequence[Any]) -> list[Any]:
    """Functions may share a name with each other, with a built-in policy, or with a bound."""
    taken = {*BOUNDS, *(spec for spec in specs if not isinstance(spec, Held))}
    named = []
    for spec in specs:
        if isinstance(spec, Held):
            names = (str(spec), *(f"{spec} {number}" for number in range(2, len(taken) + 2)))
            spec = Held.of(spec.item, next(name for name in names if name not in taken))
            taken.add(str(spec))
        named.append(spec)
    return named


def cloud_notes(scenarios: Iterable[Scenario]) -> list[str]:
    """Who goes to the cloud is no bid, so it is easily overlooked as a cause of a difference."""
    by_rule: dict[Any, list[str]] = {}
    for spec in dict.fromkeys(s.policy for s in scenarios if s.cloud_price_mj is not None):
        by_rule.setdefault(traits_of(spec).cloud, []).append(public_name(spec))
    if len(by_rule) < 2:
        return []
    groups = "; ".join(", ".join(names) for names in by_rule.values())
    return [
        f"the policies' cloud rules differ, so more than their bids is compared. These have one "
        f"rule each: {groups}. With @policy(NAME, cloud=OTHER), yours takes another's rule"
    ]


def warn_of_plugins(scenarios: Iterable[Scenario]) -> None:
    """As a single run would, but once for each fault. Only on a map does hosting change figures."""
    distinct = {
        (*(getattr(s, name) for name in PLUGIN_SETTINGS), s.cloud_price_mj is None, on_map): s
        for s in scenarios
        for on_map in [bool(s.sites or s.hex_sites)]
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WhittleEdgeWarning)
        for (*_, on_map), scenario in distinct.items():
            if on_map and not traits_of(scenario.policy).per_user:
                warn_of_dependence(scenario)
            warn_of_own_parts(scenario)
    for text, category in dict.fromkeys((str(each.message), each.category) for each in caught):
        warnings.warn(text, category, stacklevel=3)


def parameter_names(policies: Iterable[str]) -> list[str]:
    return list({name: None for each in policies for name in parameters_of(POLICIES.find(each))})


def refuse_unused(params: Iterable[tuple[str, str]], known: Sequence[str]) -> None:
    for name, _ in params:
        if name not in known:
            choices = suggestion(name, known) if known else "they take none"
            raise InputError(f"none of the policies has a parameter {name!r}; {choices}")


def own_params(policy: str, params: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Those that this policy takes."""
    known = parameter_names([policy])
    return {name: text for name, text in params if name in known}
