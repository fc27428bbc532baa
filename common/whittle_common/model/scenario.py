"""Every setting of a run, with the paper's values as defaults."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from msgspec import Meta

from whittle_common.base import limits
from whittle_common.base.errors import InputError, suggestion
from whittle_common.base.held import Held
from whittle_common.base.settings import Need, Positive, Settings, setting
from whittle_common.model import needs
from whittle_common.model.city_settings import CitySettings
from whittle_common.model.file_settings import FileSettings
from whittle_common.model.scarcity_settings import ScarcitySettings

Decibels = Annotated[float, Meta(ge=-300, le=300)]
Variance = Annotated[float, Meta(gt=0, le=10**12)]
Choices = Annotated[tuple[Positive, ...], Meta(min_length=1)]
TaskBound = Annotated[int, Meta(ge=1, le=1000)]

DEFAULT_USERS = 100
DEFAULT_SLOTS = 200
PLUGIN_SETTINGS = ("policy", "learner", "prior", "penalty", "handover", "arrivals")
BUILT_IN_CHOICES = {
    "penalty": ("step", "quadratic"),
    "handover": ("nearest", "hysteresis", "priced"),
    "arrivals": (),
}
"""Beside these, each takes only a function, or FILE.py:NAME."""


@dataclass(frozen=True, kw_only=True)
class CellSettings(Settings):
    TOPIC = "The cell"

    users: Annotated[int, Meta(ge=1, le=limits.USERS)] | None = setting(
        None,
        "Users, N. Default: 100, or as many as the files name.",
        "N",
        needs=needs.UNNAMED_USERS,
    )
    servers: Annotated[int, Meta(ge=0, le=limits.USERS)] | None = setting(
        None,
        "Edge servers, M, at each site. Default: 45% of the users, rounded up.",
        "M",
        needs=needs.not_in_sites("servers"),
    )
    slots: Annotated[int, Meta(ge=1, le=limits.SLOTS)] | None = setting(
        None, "Slots to run. Default: 200, or up to a trace's last deadline.", "T"
    )
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = setting(0, "Seed of every random draw.")
    policy: str = setting(
        "whittle",
        "whittle, stlw, stlw-feasible, edf, lst, greedy, priced, finish, local, random, lyapunov, "
        "or FILE.py:NAME.",
        "NAME",
    )
    params: tuple[tuple[str, str], ...] = setting(
        (), "Values for the further arguments of the policy, as V=10.", "NAME=VALUE,..."
    )
    learner: str = setting(
        "known", "known, mle, bayes, bayes-mean, psbl, tracking, or FILE.py:NAME.", "NAME"
    )
    alpha: Annotated[float, Meta(ge=0, le=10**12)] = setting(
        5.0, "Weight of a missed deadline.", needs=needs.PENALTY_WITH_ALPHA
    )
    penalty: str = setting(
        "step",
        "Cost of x unfinished subtasks: step (alpha + 0.1 x^2), quadratic (alpha x^2), "
        "or FILE.py:NAME.",
        "NAME",
    )
    discount: Annotated[float, Meta(gt=0, le=1)] = setting(0.99, "Discount per slot, beta.")
    max_share: Annotated[float, Meta(ge=0.02, le=1)] = setting(
        1.0, "Cap on the share of the last 50 slots in which one user is granted."
    )


@dataclass(frozen=True, kw_only=True)
class WorkloadSettings(Settings):
    TOPIC = "Generated tasks"

    arrival_probability: Annotated[float, Meta(ge=0, le=1)] = setting(
        0.7,
        "Chance that an idle user gets a task, Q.",
        needs=[needs.GENERATED_TASKS, Need("with --arrivals", lambda s, _: s.arrivals is None)],
    )
    max_duration: TaskBound = setting(
        10, "Longest generated task, in slots.", needs=needs.TASK_LENGTHS
    )
    max_subtasks: TaskBound = setting(30, "Largest generated task.", needs=needs.GENERATED_TASKS)
    task_shape: Literal["needs-edge", "independent"] = setting(
        "needs-edge",
        "Draw (duration, size) among pairs that need the edge, or independently.",
        needs=needs.GENERATED_TASKS,
    )
    arrivals: str | None = setting(
        None, "Your own arrival process, as FILE.py:NAME.", "NAME", needs=needs.GENERATED_TASKS
    )


@dataclass(frozen=True, kw_only=True)
class PhysicsSettings(Settings):
    TOPIC = "Devices and radio"

    cpu_ghz: Choices = setting(
        (0.2, 0.4, 0.6, 0.8, 1.0),
        "Device CPU speeds, U.",
        "X,...",
        needs=needs.not_in_devices("cpu_ghz"),
    )
    server_ghz: Positive = setting(
        2.0, "Edge CPU speed, Us.", needs=needs.not_in_sites("server_ghz")
    )
    cycles_per_bit: Choices = setting(
        (1e5, 2e5, 3e5, 4e5, 5e5),
        "Work per bit, C.",
        "X,...",
        needs=[needs.PHYSICAL_SAVINGS, needs.not_in_devices("cycles_per_bit")],
    )
    subtask_bits: Choices = setting(
        (100.0, 150.0, 200.0),
        "Subtask sizes, l.",
        "X,...",
        needs=[needs.PHYSICAL_SAVINGS, needs.not_in_devices("subtask_bits")],
    )
    capacitance: Positive = setting(
        1e-28, "Energy of a cycle over U^2, lambda.", needs=needs.PHYSICAL_SAVINGS
    )
    power_dbm: tuple[Decibels, Decibels] = setting(
        (20.0, 25.0),
        "Transmit power, P.",
        "LOW,HIGH",
        needs=[needs.LINKS, needs.not_in_devices("power_dbm")],
    )
    distance_m: tuple[Positive, Positive] = setting(
        (100.0, 300.0),
        "Distance, d.",
        "LOW,HIGH",
        needs=[needs.NO_MAP, needs.NO_RADIO_LOG, needs.LINKS, needs.not_in_devices("distance_m")],
    )
    bandwidth_hz: Positive = setting(
        1e6, "Bandwidth of a user's channel, W.", needs=[needs.LINKS, needs.LOGGED_LEVELS]
    )
    noise_dbm_hz: Decibels = setting(
        -174.0, "Noise density, N0.", needs=[needs.LINKS, needs.LOGGED_GAINS]
    )
    path_gain_db: Decibels = setting(
        -40.0, "Gain at the reference distance, g0.", needs=needs.PATH_LOSS
    )
    reference_distance_m: Positive = setting(1.0, "Reference distance, d0.", needs=needs.PATH_LOSS)
    path_loss_exponent: Annotated[float, Meta(gt=0, le=10)] = setting(
        4.0, "Path loss, iota.", needs=needs.PATH_LOSS
    )


@dataclass(frozen=True, kw_only=True)
class SavingSettings(Settings):
    TOPIC = "Savings and learning"

    savings: Literal["physical", "gaussian", "laplace"] = setting(
        "physical", "Where the true saving comes from."
    )
    coherence: Annotated[int, Meta(ge=1, le=10**12)] = setting(
        20, "Slots between redraws of a gaussian or laplace saving.", needs=needs.DRAWN_SAVINGS
    )
    noise_variance: tuple[Variance, Variance] = setting(
        (0.5, 1.0),
        "Variance of a user's observations of its saving, in mJ^2.",
        "LOW,HIGH",
        needs=needs.LEARNER,
    )
    prior: str | None = setting(
        None,
        "psbl's true prior: gaussian, laplace or FILE.py:NAME. Default: by --savings.",
        "NAME",
        needs=needs.SAMPLING_LEARNER,
    )
    chain_steps: Annotated[int, Meta(ge=1, le=10**6)] = setting(
        10, "Metropolis-Hastings steps of psbl in a slot, K.", needs=needs.SAMPLING_LEARNER
    )


@dataclass(frozen=True, kw_only=True)
class Scenario(
    ScarcitySettings,
    CitySettings,
    SavingSettings,
    PhysicsSettings,
    WorkloadSettings,
    FileSettings,
    CellSettings,
):
    """What to run. `users`, `servers` and `slots` left at None follow from the other settings."""

    @classmethod
    def checked(cls, name: str, value: Any) -> Any:
        """In place of a plug-in's name there may be the function or class itself."""
        if name in PLUGIN_SETTINGS and (isinstance(value, Held) or callable(value)):
            return value if isinstance(value, Held) else Held.of(value)
        choices = BUILT_IN_CHOICES.get(name)
        if (
            choices is not None
            and isinstance(value, str)
            and not (value in choices or ".py" in value)
        ):
            others = f"{suggestion(value, choices)}, or " if choices else ""
            raise InputError(f"unknown {name} {value!r}; {others}give FILE.py:NAME")
        return _checked_params(value) if name == "params" else super().checked(name, value)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("power_dbm", "distance_m", "noise_variance", "speed_mps", "battery_j"):
            low, high = getattr(self, name) or (0, 0)
            if low > high:
                raise InputError(f"{name} must be LOW,HIGH, but {low:g} is above {high:g}")
        if self.savings != "physical":
            for name in ("uplink_limit", "band_hz", "battery_j"):
                if getattr(self, name):
                    flag = "--" + name.replace("_", "-")
                    raise InputError(f"{flag} needs --savings physical, not {self.savings}")

    @property
    def handover_heeds_prices(self) -> bool:
        """Where users are then depends on the policy, and even those that stand still may move."""
        return self.handover not in ("nearest", "hysteresis")

    @property
    def limits_uplink(self) -> bool:
        return self.channel is not None if self.uplink_limit is None else self.uplink_limit


def _checked_params(given: Any) -> tuple[tuple[str, str], ...]:
    """As text and by name, so that equal parameters are equal settings, and can travel."""
    if isinstance(given, str):
        given = [part.split("=", 1) for part in given.split(",") if part.strip()]
    try:
        pairs = given.items() if isinstance(given, Mapping) else given
        values = [(name.strip(), value) for name, value in pairs]
    except (AttributeError, TypeError, ValueError):
        raise InputError("params must be pairs such as V=10,weight=0.5") from None
    texts: dict[str, str] = {}
    for name, value in values:
        if not name.isidentifier():
            raise InputError(f"params: {name!r} cannot name an argument")
        if name in texts:
            raise InputError(f"params: {name} is given twice")
        if getattr(value, "shape", None) == ():
            value = value.item()
        if not isinstance(value, str | float | int) and not hasattr(value, "__fspath__"):
            raise InputError(
                f"params: {name} must be a number, a truth or text, not {type(value).__name__}; "
                "bind other values with functools.partial"
            )
        texts[name] = str(value).strip()
    return tuple(sorted(texts.items()))
