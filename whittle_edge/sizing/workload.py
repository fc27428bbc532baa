"""The workload file: a site's servers, its link and the work that its devices offer."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from msgspec import Meta

from whittle_common.base import limits
from whittle_common.base.errors import InputError
from whittle_common.base.settings import Settings, setting

MOST_DEVICES = 10_000
MOST_ITEMS = 5_000_000
MOST_STATIONS = 16
LARGEST_SIZE = 8.0
"""Of an item, as a multiple of the median."""

_Milliseconds = Annotated[float, Meta(ge=0, le=3_600_000)]
_Seconds = Annotated[float, Meta(ge=0, le=86_400)]
_Span = Annotated[float, Meta(gt=0, le=86_400)]
_Mbps = Annotated[float, Meta(ge=0.001, le=1_000_000)]
_Bytes = Annotated[int, Meta(ge=0, le=limits.ITEM_BYTES - 100)]
_Items = Annotated[int, Meta(ge=1, le=limits.ITEMS_PER_BATCH)]
_Table = TypeVar("_Table", bound=Settings)


@dataclass(frozen=True, kw_only=True)
class LinkSettings(Settings):
    """The link that all devices share: the table [link], and the flags of `whittle-edge link`."""

    TOPIC = "The link"

    round_trip_ms: _Milliseconds = setting(0.0, "Delay there and back, half each way.", "MS")
    jitter_ms: _Milliseconds = setting(
        0.0, "Each way's delay varies evenly by up to this, either side of its mean.", "MS"
    )
    uplink_mbps: _Mbps | None = setting(
        None, "Mbit/s towards the station, shared by turns. Default: no limit.", "RATE"
    )
    downlink_mbps: _Mbps | None = setting(
        None, "Mbit/s towards the devices, shared by turns. Default: no limit.", "RATE"
    )
    outage_ms: _Milliseconds = setting(0.0, "Nothing is sent, either way, for so long.", "MS")
    outage_every_s: _Span | None = setting(None, "An outage ends each period this long.", "S")
    buffer_kb: Annotated[float, Meta(ge=4, le=64_000)] = setting(
        64.0, "What a connection may have waiting, each way, before its sender is held up.", "KB"
    )
    channel: str | None = setting(
        None, "A radio log, or a folder of them, that gives the uplink's rate. It repeats.", "PATH"
    )
    map: tuple[tuple[str, str], ...] = setting(
        (), "The log's own column names, as time=ts,rate_bps=UL.", "OURS=THEIRS,..."
    )
    unit: tuple[tuple[str, str], ...] = setting(
        (), "The log's units, as time=ms,rate_bps=Mbit/s. Default: by heading.", "OURS=UNIT,..."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.channel is not None and self.uplink_mbps is not None:
            raise InputError("give uplink_mbps or channel, not both")
        if self.channel is None and (self.map or self.unit):
            raise InputError("map and unit are for a channel, and there is none")
        if 2 * self.jitter_ms > self.round_trip_ms:
            raise InputError("jitter_ms can be at most half of round_trip_ms")
        if bool(self.outage_ms) != (self.outage_every_s is not None):
            raise InputError("outage_ms and outage_every_s go together")
        if self.outage_every_s is not None and self.outage_ms >= 1000 * self.outage_every_s:
            raise InputError("outage_ms must be shorter than outage_every_s")


@dataclass(frozen=True, kw_only=True)
class Stage(Settings):
    """One submission of an offer: which handler gets how many items, and what they cost."""

    handler: str | None = setting(
        None, "A real handler's name. With call_ms, a name under which kinds share one model."
    )
    items: str | None = setting(
        None, "A real handler's items: a file, a folder of files, or make.py:function."
    )
    burst: tuple[_Items, _Items] = setting((1, 1), "Items in an offer: a number, or [low, high].")
    call_ms: tuple[_Milliseconds, _Milliseconds] | None = setting(
        None, "An emulated handler's call at the edge: [fixed, for each item]."
    )
    batch: _Items | None = setting(None, "The most items in an emulated call. Default: one.")
    device_ms: _Milliseconds | None = setting(
        None, "An emulated item's time on the device. Default: the device cannot run it."
    )
    item_bytes: _Bytes = setting(1000, "Of an emulated item.")
    result_bytes: _Bytes = setting(100, "Of an emulated result.")
    size_sigma: Annotated[float, Meta(ge=0, le=5)] = setting(
        0.0, "An emulated item's bytes and cost follow a lognormal size about 1, cut at 8."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.burst[0] > self.burst[1]:
            raise InputError(f"burst must be [low, high], not {list(self.burst)}")
        if self.call_ms is not None:
            if self.items is not None:
                raise InputError("items is for a real handler, and call_ms for an emulated one")
            if self.size_sigma and self.item_bytes * LARGEST_SIZE >= limits.ITEM_BYTES:
                raise InputError("with size_sigma, item_bytes must be under 4,000,000")
        elif self.handler is None:
            raise InputError("give call_ms = [fixed, each], or a real handler with its items")
        elif self.items is None:
            raise InputError(f"the handler {self.handler!r} needs items, or call_ms to emulate it")
        else:
            for key in ("batch", "device_ms", "item_bytes", "result_bytes", "size_sigma"):
                if getattr(self, key) != getattr(Stage, key):
                    raise InputError(f"{key} is for an emulated handler; a real one has its own")

    @classmethod
    def checked(cls, name: str, value: Any) -> Any:
        if name == "call_ms" and value is not None:
            parts = value.strip("[]").split(",") if isinstance(value, str) else value
            is_pair = isinstance(parts, list | tuple) and len(parts) == 2
            try:
                return super().checked(name, parts if is_pair else "no pair")
            except InputError:
                text = f"call_ms must be [fixed, each], in milliseconds from 0, not {value}"
                raise InputError(text) from None
        return super().checked(name, value)


@dataclass(frozen=True, kw_only=True)
class Kind(Stage):
    """Devices that are alike: one table [[devices]]. Its own keys are its first stage."""

    name: str | None = setting(None, "Its devices are NAME-0, NAME-1, ... Default: kind1, ...")
    count: Annotated[int, Meta(ge=0, le=MOST_DEVICES)] = setting(1, "Devices of this kind.")
    per_second: Annotated[float, Meta(gt=0, le=10_000)] = setting(
        1.0, "Offers of each device. Required."
    )
    deadline_ms: Annotated[float, Meta(gt=0, le=3_600_000)] = setting(
        1000.0, "From an offer until the last of its results is due. Required."
    )
    arrivals: Literal["jittered", "periodic", "poisson"] = setting(
        "jittered", "Gaps between offers: within 20% of their mean, equal, or exponential."
    )
    then: tuple[Stage, ...] = setting((), "Later stages, each a table [[devices.then]].")

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (self, *self.then)

    @classmethod
    def checked(cls, name: str, value: Any) -> Any:
        if name == "then":
            return _tables(Stage, "devices.then", value)
        if name == "name" and isinstance(value, str) and (fault := limits.name_fault(value)):
            raise InputError(f"name: {fault}")
        return super().checked(name, value)


@dataclass(frozen=True, kw_only=True)
class SlowSpell(Settings):
    """A time in which the edge's calls take longer: the table [slow_spell]."""

    at_s: _Seconds = setting(0.0, "When it begins, counted from the end of the warm-up.")
    seconds: _Span = setting(3.0, "How long it lasts.")
    factor: Annotated[float, Meta(ge=1, le=1000)] = setting(
        10.0, "Calls that begin in it take so many times as long."
    )


@dataclass(frozen=True, kw_only=True)
class Workload(Settings):
    """A site, as `loadtest` and `plan` take it."""

    version: Literal[1] = setting(1, "Of the file's format.")
    servers: tuple[Annotated[int, Meta(ge=1, le=1000)], ...] = setting(
        (1,), "Calls that the station runs at once. A list is several stations."
    )
    spread: bool = setting(True, "Devices spread over several stations; false keeps standbys.")
    policy: str = setting("finish", "The station's policy.")
    weights: str | None = setting(None, "As for bs-server --weights, such as 'robot-*=20'.")
    handlers: str | None = setting(None, "The module or file of the real handlers.")
    models: str | None = setting(None, "A folder of ONNX files, each a real handler.")
    seconds: _Span = setting(12.0, "How long offers are counted.")
    warm_up_s: _Seconds = setting(3.0, "How long offers are made before they count.")
    seed: Annotated[int, Meta(ge=0)] = setting(0, "Of the offers and the link's jitter.")
    link: LinkSettings = setting(LinkSettings(), "The table [link].")
    slow_spell: SlowSpell | None = setting(None, "The table [slow_spell].")
    devices: tuple[Kind, ...] = setting((), "A table [[devices]] for each kind.")

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds = tuple(_named(kind, number) for number, kind in enumerate(self.devices, 1))
        object.__setattr__(self, "devices", kinds)
        if not 1 <= len(self.servers) <= MOST_STATIONS:
            raise InputError(f"servers must be a number, or a list of 1 to {MOST_STATIONS}")
        if not 1 <= (count := sum(kind.count for kind in kinds)) <= MOST_DEVICES:
            raise InputError(f"[[devices]] must count 1 to {MOST_DEVICES:,} in all, not {count:,}")
        names = [kind.name for kind in kinds]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two [[devices]] have the name {twice[0]!r}")
        if (items := self.most_items) > MOST_ITEMS:
            raise InputError(
                f"count, per_second, burst and seconds come to {items:,.0f} items, and the limit "
                f"is {MOST_ITEMS:,}"
            )
        if self.slow_spell is not None and self.slow_spell.at_s >= self.seconds:
            raise InputError(f"[slow_spell]: at_s must be under seconds, here {self.seconds:g}")
        self._check_handlers()

    @property
    def ends_s(self) -> float:
        """When the last offer has been made."""
        return self.warm_up_s + self.seconds

    @property
    def most_items(self) -> float:
        rates = (k.count * k.per_second * s.burst[1] for k in self.devices for s in k.stages)
        return sum(rates) * self.ends_s

    @property
    def stages(self) -> list[Stage]:
        return [stage for kind in self.devices for stage in kind.stages]

    @classmethod
    def checked(cls, name: str, value: Any) -> Any:
        if name == "devices":
            return _tables(Kind, name, value, required=("per_second", "deadline_ms"))
        if name == "link":
            return _table(LinkSettings, "[link]", value)
        if name == "slow_spell":
            return None if value is None else _table(SlowSpell, "[slow_spell]", value)
        if name == "version" and value != 1:
            raise InputError(f"version is {value}, and this release reads version 1")
        return super().checked(name, value)

    def require_sources(self) -> None:
        """Whoever runs the real handlers must know where they are. A given station knows itself."""
        real = [stage.handler for stage in self.stages if stage.call_ms is None]
        if real and self.handlers is None and self.models is None:
            raise InputError(
                f"the handler {real[0]!r} is real, so say where it is: give handlers = "
                '"work.py" or models = "FOLDER" at the top of the workload, or as a flag'
            )

    def _check_handlers(self) -> None:
        models: dict[str | None, object] = {}
        for stage in self.stages:
            model = (stage.call_ms and stage.call_ms[0], stage.batch, stage.device_ms is None)
            if models.setdefault(stage.handler, model) != model:
                raise InputError(
                    f"those that share the handler {stage.handler!r} must agree on batch, on the "
                    "fixed part of call_ms, and on whether there is a device_ms"
                )


def read_workload(path: str | Path) -> Workload:
    """Paths in the file count from its own folder."""
    from whittle_common.readers.toml import read_toml

    keys = read_toml(str(path))
    try:
        return _table(Workload, "", _located(keys, Path(path).absolute().parent))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_workload(workload: Workload, path: Path) -> None:
    import tomli_w

    keys = dataclasses.asdict(
        workload, dict_factory=lambda pairs: {k: v for k, v in pairs if v is not None}
    )
    path.write_text(tomli_w.dumps(keys), encoding="utf-8")


def _located(value: Any, folder: Path, key: str = "") -> Any:
    if isinstance(value, dict):
        return {inner: _located(part, folder, inner) for inner, part in value.items()}
    if isinstance(value, list):
        return [_located(part, folder) for part in value]
    if isinstance(value, str) and value:
        is_code = key in ("handlers", "policy") and (value.endswith(".py") or ".py:" in value)
        is_path = is_code or key in ("channel", "items", "models")
        return str(folder / Path(value).expanduser()) if is_path else value
    return value


def _named(kind: Kind, number: int) -> Kind:
    """An emulated handler without a name takes its kind's."""
    name = kind.name or f"kind{number}"
    then = tuple(
        stage.replace(handler=stage.handler or f"{name}-stage{place}")
        for place, stage in enumerate(kind.then, 2)
    )
    return kind.replace(name=name, handler=kind.handler or name, then=then)


_HOMES: dict[type[Settings], str] = {
    Workload: "at the top of the file, above every table",
    LinkSettings: "under [link]",
    Kind: "under [[devices]]",
    SlowSpell: "under [slow_spell]",
}


def _keys_of(kind: type[Settings]) -> set[str]:
    return {field.name for field in dataclasses.fields(kind)}


def _table(kind: type[_Table], label: str, keys: Any, required: tuple[str, ...] = ()) -> _Table:
    if isinstance(keys, kind):
        return keys
    if not isinstance(keys, Mapping):
        raise InputError(f"{label.strip('[]')} must be a table: write {label} above its keys")
    try:
        for name in sorted(keys.keys() - _keys_of(kind)):
            if home := next((text for k, text in _HOMES.items() if name in _keys_of(k)), None):
                raise InputError(f"{name} belongs {home}")
        checked = {name: kind.checked(name, value) for name, value in keys.items()}
        if missing := [name for name in required if name not in keys]:
            raise InputError(f"{missing[0]} is missing")
        return kind(**checked)
    except InputError as error:
        raise InputError(f"{label}: {error}" if label else str(error)) from None


def _tables(
    kind: type[_Table], key: str, tables: Any, required: tuple[str, ...] = ()
) -> tuple[_Table, ...]:
    if not isinstance(tables, list | tuple) or not all(
        isinstance(keys, kind | Mapping) for keys in tables
    ):
        raise InputError(f"{key} must be tables: write [[{key}]], in double brackets, above each")
    return tuple(
        _table(kind, f"[[{key}]] number {number}", keys, required)
        for number, keys in enumerate(tables, 1)
    )
