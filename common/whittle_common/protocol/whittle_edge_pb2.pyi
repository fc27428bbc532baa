from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class AgentMessage(_message.Message):
    __slots__ = ("hello", "report", "probe")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    report: Report
    probe: Probe
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., probe: _Optional[_Union[Probe, _Mapping]] = ...) -> None: ...

class StationMessage(_message.Message):
    __slots__ = ("welcome", "decision", "probe", "refusal")
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    DECISION_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    welcome: Welcome
    decision: Decision
    probe: Probe
    refusal: Refusal
    def __init__(self, welcome: _Optional[_Union[Welcome, _Mapping]] = ..., decision: _Optional[_Union[Decision, _Mapping]] = ..., probe: _Optional[_Union[Probe, _Mapping]] = ..., refusal: _Optional[_Union[Refusal, _Mapping]] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("names", "token", "counters", "standing", "adapts", "heeds_params", "roams", "heeds_traits")
    NAMES_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    COUNTERS_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    ADAPTS_FIELD_NUMBER: _ClassVar[int]
    HEEDS_PARAMS_FIELD_NUMBER: _ClassVar[int]
    ROAMS_FIELD_NUMBER: _ClassVar[int]
    HEEDS_TRAITS_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    token: bytes
    counters: Counters
    standing: bool
    adapts: bool
    heeds_params: bool
    roams: bool
    heeds_traits: bool
    def __init__(self, names: _Optional[_Iterable[str]] = ..., token: _Optional[bytes] = ..., counters: _Optional[_Union[Counters, _Mapping]] = ..., standing: _Optional[bool] = ..., adapts: _Optional[bool] = ..., heeds_params: _Optional[bool] = ..., roams: _Optional[bool] = ..., heeds_traits: _Optional[bool] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("epoch", "slot", "policy", "penalty", "alpha", "discount", "pace_s", "started", "prices", "handlers", "standing", "params", "central", "servers", "band", "bid_unit", "cloud_rule")
    class ParamsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    PENALTY_FIELD_NUMBER: _ClassVar[int]
    ALPHA_FIELD_NUMBER: _ClassVar[int]
    DISCOUNT_FIELD_NUMBER: _ClassVar[int]
    PACE_S_FIELD_NUMBER: _ClassVar[int]
    STARTED_FIELD_NUMBER: _ClassVar[int]
    PRICES_FIELD_NUMBER: _ClassVar[int]
    HANDLERS_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    PARAMS_FIELD_NUMBER: _ClassVar[int]
    CENTRAL_FIELD_NUMBER: _ClassVar[int]
    SERVERS_FIELD_NUMBER: _ClassVar[int]
    BAND_FIELD_NUMBER: _ClassVar[int]
    BID_UNIT_FIELD_NUMBER: _ClassVar[int]
    CLOUD_RULE_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    policy: str
    penalty: str
    alpha: float
    discount: float
    pace_s: float
    started: bool
    prices: bytes
    handlers: _containers.RepeatedScalarFieldContainer[str]
    standing: bool
    params: _containers.ScalarMap[str, str]
    central: bool
    servers: int
    band: Band
    bid_unit: str
    cloud_rule: str
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., policy: _Optional[str] = ..., penalty: _Optional[str] = ..., alpha: _Optional[float] = ..., discount: _Optional[float] = ..., pace_s: _Optional[float] = ..., started: _Optional[bool] = ..., prices: _Optional[bytes] = ..., handlers: _Optional[_Iterable[str]] = ..., standing: _Optional[bool] = ..., params: _Optional[_Mapping[str, str]] = ..., central: _Optional[bool] = ..., servers: _Optional[int] = ..., band: _Optional[_Union[Band, _Mapping]] = ..., bid_unit: _Optional[str] = ..., cloud_rule: _Optional[str] = ...) -> None: ...

class Band(_message.Message):
    __slots__ = ("band_hz", "share_hz", "rent_mj")
    BAND_HZ_FIELD_NUMBER: _ClassVar[int]
    SHARE_HZ_FIELD_NUMBER: _ClassVar[int]
    RENT_MJ_FIELD_NUMBER: _ClassVar[int]
    band_hz: float
    share_hz: float
    rent_mj: float
    def __init__(self, band_hz: _Optional[float] = ..., share_hz: _Optional[float] = ..., rent_mj: _Optional[float] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("epoch", "slot", "bidding", "bids", "slack", "subtasks", "counters", "state", "width_hz")
    class StateEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    BIDDING_FIELD_NUMBER: _ClassVar[int]
    BIDS_FIELD_NUMBER: _ClassVar[int]
    SLACK_FIELD_NUMBER: _ClassVar[int]
    SUBTASKS_FIELD_NUMBER: _ClassVar[int]
    COUNTERS_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    WIDTH_HZ_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    bidding: bytes
    bids: bytes
    slack: bytes
    subtasks: bytes
    counters: Counters
    state: _containers.ScalarMap[str, bytes]
    width_hz: bytes
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., bidding: _Optional[bytes] = ..., bids: _Optional[bytes] = ..., slack: _Optional[bytes] = ..., subtasks: _Optional[bytes] = ..., counters: _Optional[_Union[Counters, _Mapping]] = ..., state: _Optional[_Mapping[str, bytes]] = ..., width_hz: _Optional[bytes] = ...) -> None: ...

class Counters(_message.Message):
    __slots__ = ("completed", "missed", "reward", "discounted_reward", "energy_saved_mj", "squared_error", "estimates")
    COMPLETED_FIELD_NUMBER: _ClassVar[int]
    MISSED_FIELD_NUMBER: _ClassVar[int]
    REWARD_FIELD_NUMBER: _ClassVar[int]
    DISCOUNTED_REWARD_FIELD_NUMBER: _ClassVar[int]
    ENERGY_SAVED_MJ_FIELD_NUMBER: _ClassVar[int]
    SQUARED_ERROR_FIELD_NUMBER: _ClassVar[int]
    ESTIMATES_FIELD_NUMBER: _ClassVar[int]
    completed: float
    missed: float
    reward: float
    discounted_reward: float
    energy_saved_mj: float
    squared_error: float
    estimates: float
    def __init__(self, completed: _Optional[float] = ..., missed: _Optional[float] = ..., reward: _Optional[float] = ..., discounted_reward: _Optional[float] = ..., energy_saved_mj: _Optional[float] = ..., squared_error: _Optional[float] = ..., estimates: _Optional[float] = ...) -> None: ...

class Decision(_message.Message):
    __slots__ = ("epoch", "slot", "granted", "prices", "next_slot", "late", "pace_s", "band", "width_hz")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    GRANTED_FIELD_NUMBER: _ClassVar[int]
    PRICES_FIELD_NUMBER: _ClassVar[int]
    NEXT_SLOT_FIELD_NUMBER: _ClassVar[int]
    LATE_FIELD_NUMBER: _ClassVar[int]
    PACE_S_FIELD_NUMBER: _ClassVar[int]
    BAND_FIELD_NUMBER: _ClassVar[int]
    WIDTH_HZ_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    granted: bytes
    prices: bytes
    next_slot: int
    late: bool
    pace_s: float
    band: Band
    width_hz: bytes
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., granted: _Optional[bytes] = ..., prices: _Optional[bytes] = ..., next_slot: _Optional[int] = ..., late: _Optional[bool] = ..., pace_s: _Optional[float] = ..., band: _Optional[_Union[Band, _Mapping]] = ..., width_hz: _Optional[bytes] = ...) -> None: ...

class Probe(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Refusal(_message.Message):
    __slots__ = ("reason", "text")
    REASON_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    reason: str
    text: str
    def __init__(self, reason: _Optional[str] = ..., text: _Optional[str] = ...) -> None: ...

class Batch(_message.Message):
    __slots__ = ("epoch", "slot", "user", "token", "handler", "items", "budget_s")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    HANDLER_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    BUDGET_S_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    user: str
    token: bytes
    handler: str
    items: _containers.RepeatedScalarFieldContainer[bytes]
    budget_s: float
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., user: _Optional[str] = ..., token: _Optional[bytes] = ..., handler: _Optional[str] = ..., items: _Optional[_Iterable[bytes]] = ..., budget_s: _Optional[float] = ...) -> None: ...

class BatchResult(_message.Message):
    __slots__ = ("results", "busy_s", "error", "version")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    BUSY_S_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedScalarFieldContainer[bytes]
    busy_s: float
    error: str
    version: str
    def __init__(self, results: _Optional[_Iterable[bytes]] = ..., busy_s: _Optional[float] = ..., error: _Optional[str] = ..., version: _Optional[str] = ...) -> None: ...

class WorkFrame(_message.Message):
    __slots__ = ("messages", "pieces", "received", "confirm", "takes_cancelled")
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    PIECES_FIELD_NUMBER: _ClassVar[int]
    RECEIVED_FIELD_NUMBER: _ClassVar[int]
    CONFIRM_FIELD_NUMBER: _ClassVar[int]
    TAKES_CANCELLED_FIELD_NUMBER: _ClassVar[int]
    messages: _containers.RepeatedCompositeFieldContainer[WorkMessage]
    pieces: _containers.RepeatedCompositeFieldContainer[Piece]
    received: int
    confirm: bool
    takes_cancelled: bool
    def __init__(self, messages: _Optional[_Iterable[_Union[WorkMessage, _Mapping]]] = ..., pieces: _Optional[_Iterable[_Union[Piece, _Mapping]]] = ..., received: _Optional[int] = ..., confirm: _Optional[bool] = ..., takes_cancelled: _Optional[bool] = ...) -> None: ...

class Piece(_message.Message):
    __slots__ = ("data", "last", "cancelled")
    DATA_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    CANCELLED_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    last: bool
    cancelled: bool
    def __init__(self, data: _Optional[bytes] = ..., last: _Optional[bool] = ..., cancelled: _Optional[bool] = ...) -> None: ...

class WorkMessage(_message.Message):
    __slots__ = ("opening", "bid", "claim", "delivery", "release", "terms", "answer")
    OPENING_FIELD_NUMBER: _ClassVar[int]
    BID_FIELD_NUMBER: _ClassVar[int]
    CLAIM_FIELD_NUMBER: _ClassVar[int]
    DELIVERY_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    opening: Opening
    bid: StandingBid
    claim: Claim
    delivery: Delivery
    release: Release
    terms: Terms
    answer: Answer
    def __init__(self, opening: _Optional[_Union[Opening, _Mapping]] = ..., bid: _Optional[_Union[StandingBid, _Mapping]] = ..., claim: _Optional[_Union[Claim, _Mapping]] = ..., delivery: _Optional[_Union[Delivery, _Mapping]] = ..., release: _Optional[_Union[Release, _Mapping]] = ..., terms: _Optional[_Union[Terms, _Mapping]] = ..., answer: _Optional[_Union[Answer, _Mapping]] = ...) -> None: ...

class Opening(_message.Message):
    __slots__ = ("epoch", "user", "token", "ahead", "spreads")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    AHEAD_FIELD_NUMBER: _ClassVar[int]
    SPREADS_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    user: str
    token: bytes
    ahead: bool
    spreads: bool
    def __init__(self, epoch: _Optional[int] = ..., user: _Optional[str] = ..., token: _Optional[bytes] = ..., ahead: _Optional[bool] = ..., spreads: _Optional[bool] = ...) -> None: ...

class StandingBid(_message.Message):
    __slots__ = ("value", "up_to", "ask")
    VALUE_FIELD_NUMBER: _ClassVar[int]
    UP_TO_FIELD_NUMBER: _ClassVar[int]
    ASK_FIELD_NUMBER: _ClassVar[int]
    value: float
    up_to: int
    ask: Ask
    def __init__(self, value: _Optional[float] = ..., up_to: _Optional[int] = ..., ask: _Optional[_Union[Ask, _Mapping]] = ...) -> None: ...

class Ask(_message.Message):
    __slots__ = ("handler", "items", "size_bytes", "ready_s", "due_s", "sent_at")
    HANDLER_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    READY_S_FIELD_NUMBER: _ClassVar[int]
    DUE_S_FIELD_NUMBER: _ClassVar[int]
    SENT_AT_FIELD_NUMBER: _ClassVar[int]
    handler: str
    items: int
    size_bytes: int
    ready_s: float
    due_s: float
    sent_at: float
    def __init__(self, handler: _Optional[str] = ..., items: _Optional[int] = ..., size_bytes: _Optional[int] = ..., ready_s: _Optional[float] = ..., due_s: _Optional[float] = ..., sent_at: _Optional[float] = ...) -> None: ...

class Claim(_message.Message):
    __slots__ = ("grant", "size_bytes", "expires_s", "due_s", "sent_at")
    GRANT_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_S_FIELD_NUMBER: _ClassVar[int]
    DUE_S_FIELD_NUMBER: _ClassVar[int]
    SENT_AT_FIELD_NUMBER: _ClassVar[int]
    grant: int
    size_bytes: int
    expires_s: float
    due_s: float
    sent_at: float
    def __init__(self, grant: _Optional[int] = ..., size_bytes: _Optional[int] = ..., expires_s: _Optional[float] = ..., due_s: _Optional[float] = ..., sent_at: _Optional[float] = ...) -> None: ...

class Delivery(_message.Message):
    __slots__ = ("grant", "handler", "items", "budget_s")
    GRANT_FIELD_NUMBER: _ClassVar[int]
    HANDLER_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    BUDGET_S_FIELD_NUMBER: _ClassVar[int]
    grant: int
    handler: str
    items: _containers.RepeatedScalarFieldContainer[bytes]
    budget_s: float
    def __init__(self, grant: _Optional[int] = ..., handler: _Optional[str] = ..., items: _Optional[_Iterable[bytes]] = ..., budget_s: _Optional[float] = ...) -> None: ...

class Release(_message.Message):
    __slots__ = ("grant",)
    GRANT_FIELD_NUMBER: _ClassVar[int]
    grant: int
    def __init__(self, grant: _Optional[int] = ...) -> None: ...

class Terms(_message.Message):
    __slots__ = ("granted", "servers", "clock_s", "prices", "ahead", "load", "round_trip_s")
    GRANTED_FIELD_NUMBER: _ClassVar[int]
    SERVERS_FIELD_NUMBER: _ClassVar[int]
    CLOCK_S_FIELD_NUMBER: _ClassVar[int]
    PRICES_FIELD_NUMBER: _ClassVar[int]
    AHEAD_FIELD_NUMBER: _ClassVar[int]
    LOAD_FIELD_NUMBER: _ClassVar[int]
    ROUND_TRIP_S_FIELD_NUMBER: _ClassVar[int]
    granted: int
    servers: int
    clock_s: float
    prices: bytes
    ahead: bool
    load: float
    round_trip_s: float
    def __init__(self, granted: _Optional[int] = ..., servers: _Optional[int] = ..., clock_s: _Optional[float] = ..., prices: _Optional[bytes] = ..., ahead: _Optional[bool] = ..., load: _Optional[float] = ..., round_trip_s: _Optional[float] = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("grant", "result", "loss", "held_s", "run_s", "upload_s", "cost")
    GRANT_FIELD_NUMBER: _ClassVar[int]
    RESULT_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    HELD_S_FIELD_NUMBER: _ClassVar[int]
    RUN_S_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_S_FIELD_NUMBER: _ClassVar[int]
    COST_FIELD_NUMBER: _ClassVar[int]
    grant: int
    result: BatchResult
    loss: str
    held_s: float
    run_s: float
    upload_s: float
    cost: CallCost
    def __init__(self, grant: _Optional[int] = ..., result: _Optional[_Union[BatchResult, _Mapping]] = ..., loss: _Optional[str] = ..., held_s: _Optional[float] = ..., run_s: _Optional[float] = ..., upload_s: _Optional[float] = ..., cost: _Optional[_Union[CallCost, _Mapping]] = ...) -> None: ...

class CallCost(_message.Message):
    __slots__ = ("fixed_s", "item_s", "byte_s", "batch")
    FIXED_S_FIELD_NUMBER: _ClassVar[int]
    ITEM_S_FIELD_NUMBER: _ClassVar[int]
    BYTE_S_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    fixed_s: float
    item_s: float
    byte_s: float
    batch: int
    def __init__(self, fixed_s: _Optional[float] = ..., item_s: _Optional[float] = ..., byte_s: _Optional[float] = ..., batch: _Optional[int] = ...) -> None: ...
