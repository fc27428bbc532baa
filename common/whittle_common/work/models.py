"""A folder of ONNX files, each of which is a handler."""

from pathlib import Path

from whittle_common.base import limits
from whittle_common.base.errors import InputError
from whittle_common.plugins.sources import state_of
from whittle_common.work.handlers import HANDLERS, Handler
from whittle_common.work.versions import version_of


def model_files(folder: str) -> dict[str, Path]:
    """By the handler's name. One file may stand for a folder that holds it alone."""
    path = Path(folder).expanduser()
    try:
        entries = [path] if path.is_file() else sorted(path.iterdir())
    except OSError as error:
        raise InputError(f"--models {folder}: {error.strerror}") from None
    files = [f for f in entries if f.suffix.lower() == ".onnx" and not f.name.startswith(".")]
    if not files:
        raise InputError(f"--models {folder}: it holds no file NAME.onnx")
    for file in files:
        if fault := limits.name_fault(file.stem):
            raise InputError(f"--models {folder}: {fault}")
    return {file.stem: file for file in files}


def parts_of(file: Path) -> list[Path]:
    """A model's file, and the weights that exporters put beside a large one."""
    beside = (f"{file.name}.data", f"{file.name}_data", f"{file.stem}.data")
    return [file, *(part for part in map(file.with_name, beside) if part.is_file())]


def model_version(file: Path) -> str:
    return version_of(state_of("file", str(part)) for part in parts_of(file))


def load_models(folder: str, batch: int = 1, threads: int = 1) -> tuple[str, ...]:
    """Load and register every model, and return their names."""
    from whittle_common.work.onnx_model import OnnxModel

    files = model_files(folder)
    for name, file in files.items():
        if name in HANDLERS and HANDLERS[name].signature is None:
            raise InputError(f"both --handlers and {file} have a handler {name!r}; rename one")
        version, model = None, None
        # The file may be replaced while it loads.
        while model is None or version != model_version(file):
            version, model = model_version(file), OnnxModel(file, threads)
        most = batch if model.has_batch_axis else 1
        HANDLERS[name] = Handler(name, model, None, most, True, model.signature, version or "")
    return tuple(files)
