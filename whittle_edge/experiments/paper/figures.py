"""What each figure of the paper's results section runs and shows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from whittle_common.model.scenario import DEFAULT_USERS, Scenario

SET_BY_THE_FIGURES = ("servers", "policy", "learner", "alpha", "savings", "prior")

HEURISTICS = ("edf", "lst", "greedy")
SERVER_SHARES = (0.25, 0.3, 0.35, 0.4, 0.45)
USER_FACTORS = (0.2, 0.6, 1.0, 1.4)
"""Of the scenario's users, 100 by default."""
ALPHAS = (0.001, 0.1, 0.5, 2.0, 5.0, 50.0)
LEARNING_SHARES = (0.3, 0.4, 0.5)


@dataclass(frozen=True)
class Panel:
    """One plot: a metric over the figure's x, with `settings` held."""

    metric: str
    title: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    """Settings are the scenario's, and two that follow its size: `share` (M/N) and `factor`."""

    name: str
    title: str
    settings: Mapping[str, Any]
    x: str
    x_values: tuple[float, ...]
    lines: Mapping[str, Mapping[str, Any]]
    panels: tuple[Panel, ...]

    @property
    def of_learning(self) -> bool:
        return "known" in self.lines

    def points(self) -> Iterator[tuple[Panel, str, dict[str, Any]]]:
        """Every plotted point: its panel, its line, and its settings."""
        for panel in self.panels:
            for line, own in self.lines.items():
                for x in self.x_values:
                    yield panel, line, {**self.settings, **panel.settings, **own, self.x: x}


def sized(base: Scenario, share: float, factor: float = 1.0, **settings: Any) -> Scenario:
    """The base scenario with `factor` times its users, and a server for `share` of those."""
    users = max(round((base.users or DEFAULT_USERS) * factor), 1)
    return base.replace(users=users, servers=max(round(users * share), 1), **settings)


def _each(setting: str, *names: str) -> dict[str, dict[str, Any]]:
    return {name: {setting: name} for name in names}


def _learning(savings: str, *learners: str) -> Experiment:
    return Experiment(
        f"learning-{savings}",
        f"Learning a {savings.capitalize()} saving under the Whittle policy (alpha = 0.5)",
        {"alpha": 0.5, "savings": savings},
        "share",
        LEARNING_SHARES,
        _each("learner", "known", "mle", "bayes", "bayes-mean", *learners, "tracking"),
        (Panel("reward"), Panel("reward_lost"), Panel("saving_rmse_mj")),
    )


_WITH_BOUND = _each("policy", "whittle", *HEURISTICS, "relaxed")

AGAINST_USERS = Experiment(
    "reward-against-users",
    "Reward as the cell grows (alpha = 0.5)",
    {"alpha": 0.5},
    "factor",
    USER_FACTORS,
    _WITH_BOUND,
    tuple(Panel("reward", f"M/N = {share}", {"share": share}) for share in (0.3, 0.5)),
)
AGAINST_SERVERS = Experiment(
    "reward-against-servers",
    "Reward as servers are added (alpha = 0.5)",
    {"alpha": 0.5},
    "share",
    SERVER_SHARES,
    _WITH_BOUND,
    (Panel("reward"),),
)
AGAINST_ALPHA = Experiment(
    "energy-and-completion-against-alpha",
    "The Whittle policy's trade between energy and completion",
    {},
    "alpha",
    ALPHAS,
    {f"M/N = {share}": {"share": share} for share in (0.3, 0.45)},
    (Panel("discounted_saving_mj"), Panel("completion_ratio")),
)
ENERGY_FOCUS = Experiment(
    "energy-focus",
    "Energy saved when a miss costs little (alpha = 0.001)",
    {"alpha": 0.001},
    "share",
    SERVER_SHARES,
    _each("policy", "whittle", *HEURISTICS),
    (
        Panel("discounted_saving_mj", "As the reward credits it"),
        Panel("energy_saved_j", "For work actually offloaded, undiscounted"),
    ),
)
COMPLETION_FOCUS = Experiment(
    "completion-focus",
    "Completion and reward when a miss costs much (alpha = 5)",
    {"alpha": 5.0},
    "share",
    SERVER_SHARES,
    _each("policy", "whittle", "stlw", "stlw-feasible", *HEURISTICS),
    (Panel("completion_ratio"), Panel("reward")),
)
GAUSSIAN = _learning("gaussian")
LAPLACE = _learning("laplace", "psbl")

EXPERIMENTS = (
    AGAINST_USERS,
    AGAINST_SERVERS,
    AGAINST_ALPHA,
    ENERGY_FOCUS,
    COMPLETION_FOCUS,
    GAUSSIAN,
    LAPLACE,
)
