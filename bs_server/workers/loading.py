"""What a worker is told to load, how it does so, and what it reports back."""

import dataclasses
import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from whittle_common.base.errors import InputError
from whittle_common.plugins.sources import state_of
from whittle_common.work.handler_set import HandlerSet
from whittle_common.work.handlers import HANDLERS, Handler, load_handlers
from whittle_common.work.models import load_models, model_files, model_version
from whittle_common.work.versions import files_read, version_of


@dataclass(frozen=True, kw_only=True)
class WorkerSpec:
    """All that one worker process is started with."""

    handlers: str | None
    models: str | None
    model_batch: int
    memory_mb: int | None
    set_up_s: float
    index: int
    gpu: str | None = None
    threads: int = 1
    """For one run of a model."""


@dataclass(frozen=True)
class Loaded:
    """What a worker serves, and what it made that from."""

    handlers: dict[str, Handler]
    """Described, and not to be called."""
    digests: dict[str, str]
    """Of the files behind --handlers, by path."""
    models: str | None

    def has_changed(self) -> bool:
        """Whether a new worker would load something else. Reads the files, so it takes a while."""
        if any(state_of("file", path) != digest for path, digest in self.digests.items()):
            return True
        try:
            files = {} if self.models is None else model_files(self.models)
        except InputError:
            return True
        served = {name: each.version for name, each in self.handlers.items() if each.signature}
        return served != {name: model_version(file) for name, file in files.items()}


def in_a_worker(item: object) -> NoReturn:
    raise TypeError("this handler runs only in a worker")


def load(spec: WorkerSpec, announce: Callable[[str], None]) -> tuple[HandlerSet, Loaded]:
    """Once in a process. Raises InputError."""
    built, digests = HandlerSet(), dict[str, str]()
    if spec.handlers is not None:
        announce(f"importing {spec.handlers}")
        with files_read(spec.handlers) as digests:
            load_handlers(_by_name(spec.handlers))
            built.build_all(lambda name: announce(f"setting up the handler {name!r}"))
    if spec.models is not None:
        announce(f"loading the models in {spec.models}")
        load_models(spec.models, spec.model_batch, spec.threads)
    version = version_of(digests.values())
    described = {
        name: dataclasses.replace(
            handler, at_edge=in_a_worker, on_device=None, version=handler.version or version
        )
        for name, handler in HANDLERS.items()
    }
    return built, Loaded(described, digests, spec.models)


def _by_name(module: str) -> str:
    """A file's name as a module, if that finds it: a handler's process pool imports it by name."""
    file = Path(module).expanduser().resolve()
    if not module.endswith(".py") or "." in file.stem or file.stem in sys.modules:
        return module
    sys.path.append(str(file.parent))
    spec = importlib.util.find_spec(file.stem)
    return file.stem if spec and spec.origin and Path(spec.origin).resolve() == file else module
