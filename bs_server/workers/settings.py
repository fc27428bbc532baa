"""What an operator tells a station about its workers."""

from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from whittle_common.base.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class WorkerSettings(Settings):
    TOPIC = "Real work"

    handlers: str | None = setting(None, "Run this module's @handler functions.", "MODULE")
    dask: str | None = setting(
        None, "Run the handlers on this Dask cluster, not in a local pool.", "ADDRESS"
    )
    handler_timeout: Annotated[float, Meta(gt=0, le=10**9)] = setting(
        30.0, "End and replace a worker whose batch runs longer than this.", "SECONDS"
    )

    @property
    def has_work(self) -> bool:
        """Whether the station runs real work at all."""
        return self.handlers is not None
