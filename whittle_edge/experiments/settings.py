"""The settings of an experiment, light enough for the command line to load at start."""

from dataclasses import dataclass, fields
from typing import Annotated

from msgspec import Meta

from whittle_common.base.settings import Need, Settings, setting
from whittle_common.model.file_settings import FileSettings

READER_SETTINGS = tuple(field.name for field in fields(FileSettings))
"""Those that decide what is read from the files. A sweep over any other reads them only once."""


@dataclass(frozen=True, kw_only=True)
class ExperimentSettings(Settings):
    """How many seeds to run, and where. Only `seeds` has any effect on the figures."""

    TOPIC = "Seeds and workers"

    seeds: Annotated[int, Meta(ge=1, le=100_000)] = setting(
        20, "Runs of each case, from --seed upwards.", "N"
    )
    jobs: Annotated[int, Meta(ge=1, le=1024)] | None = setting(
        None,
        "Worker processes; 1 works in this process. Default: one per core.",
        "N",
        needs=Need("with --dask", lambda settings, _: settings.dask is None),
    )
    dask: Annotated[str, Meta(min_length=1)] | None = setting(
        None, "Run the cases on the cluster of this Dask scheduler.", "ADDRESS"
    )
