"""Generated from `Scenario` by `python -m tests.edge.keywords`. Do not edit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict


class ScenarioKeywords(TypedDict, total=False):
    """The settings as keywords, with what each accepts."""

    users: int | None
    servers: int | None
    slots: int | None
    seed: int
    policy: str | Callable[..., Any]
    params: str | Mapping[str, Any] | Sequence[tuple[str, Any]]
    learner: str | Callable[..., Any]
    alpha: float
    penalty: str | Callable[..., Any]
    discount: float
    max_share: float
    tasks: Any
    devices: Any
    channel: Any
    sites: Any
    movement: Any
    map: str | Mapping[str, Any] | Sequence[tuple[str, Any]]
    unit: str | Mapping[str, Any] | Sequence[tuple[str, Any]]
    no_header: bool
    skip_bad_rows: bool
    duration: float | None
    subtask_size: float
    slot_seconds: float | None
    date_order: Literal["dmy", "mdy"] | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    arrival_probability: float
    max_duration: int
    max_subtasks: int
    task_shape: Literal["needs-edge", "independent"]
    arrivals: str | Callable[..., Any] | None
    cpu_ghz: float | Sequence[float] | str
    server_ghz: float
    cycles_per_bit: float | Sequence[float] | str
    subtask_bits: float | Sequence[float] | str
    capacitance: float
    power_dbm: float | Sequence[float] | str
    distance_m: float | Sequence[float] | str
    bandwidth_hz: float
    noise_dbm_hz: float
    path_gain_db: float
    reference_distance_m: float
    path_loss_exponent: float
    savings: Literal["physical", "gaussian", "laplace"]
    coherence: int
    noise_variance: float | Sequence[float] | str
    prior: str | Callable[..., Any] | None
    chain_steps: int
    hex_sites: int | None
    site_spacing_m: float
    speed_mps: float | Sequence[float] | str
    handover: str | Callable[..., Any]
    hysteresis_db: float
    trigger_ms: float
    handover_ms: float
    uplink_limit: bool | None
    band_hz: float | None
    band_rule: Literal["equal", "priced"]
    battery_j: float | Sequence[float] | str | None
    harvest_mj: float
    cloud_price_mj: float | None
    cloud_delay_slots: int
    queue: Literal["arrival", "deadline"]
    drop_lost: bool
