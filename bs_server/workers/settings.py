"""What an operator tells a station about its workers."""

import re
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from whittle_common.base import limits
from whittle_common.base.errors import InputError
from whittle_common.base.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class WorkerSettings(Settings):
    TOPIC = "Real work"

    handlers: str | None = setting(None, "Run this module's @handler functions.", "MODULE")
    models: str | None = setting(None, "Serve each NAME.onnx here as the handler NAME.", "DIR")
    model_batch: Annotated[int, Meta(ge=1, le=limits.ITEMS_PER_BATCH)] = setting(
        16, "The most items in one run of a model that has a batch axis.", "N"
    )
    dask: str | None = setting(
        None, "Run the workers on this Dask cluster, not on this machine.", "ADDRESS"
    )
    gpus: tuple[int | str, ...] = setting(
        (), "Deal the workers over these GPUs, through CUDA_VISIBLE_DEVICES.", "0,1"
    )
    handler_timeout: Annotated[float, Meta(gt=0, le=10**9)] = setting(
        30.0, "End and replace a worker whose batch runs longer than this.", "SECONDS"
    )
    worker_memory_mb: Annotated[int, Meta(ge=1)] | None = setting(
        None, "End and replace a worker whose resident memory grows past this.", "MB"
    )
    spare_workers: Annotated[int, Meta(ge=0)] | None = setting(
        None,
        "After a crash, keep up to so many workers set up in reserve, if memory allows. "
        "Default: 2, or with --gpus 0.",
        "N",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for gpu in self.gpus:
            if not re.fullmatch(r"[0-9]+|(GPU|MIG)-[\w/-]+", str(gpu)):
                raise InputError(f"gpus must be numbers or UUIDs, such as 0,1, not {gpu}")

    @property
    def has_work(self) -> bool:
        """Whether the station runs real work at all."""
        return self.handlers is not None or self.models is not None
