"""An experiment's folder: which experiment it holds, and every case that has finished."""

import contextlib
import json
import os
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from whittle_common.base.errors import InputError
from whittle_common.program.folders import check_folder
from whittle_edge import __version__
from whittle_edge.experiments.cases import Outcome
from whittle_edge.experiments.fingerprints import digest
from whittle_edge.experiments.provenance import READ, freshness_check

FORMAT_VERSION = 1

_MANIFEST = "experiment.json"
_JOURNAL = "cases.jsonl"


class Store:
    """Finished cases by key. With a journal, each is on disk before the next is accepted."""

    def __init__(self, journal: BinaryIO | None = None) -> None:
        self.outcomes: dict[str, Outcome] = {}
        self._journal = journal
        if journal is not None:
            journal.seek(0)
            written = journal.read()
            whole = written[: written.rfind(b"\n") + 1]
            journal.truncate(len(whole))
            is_fresh = freshness_check()
            for line in whole.splitlines():
                # A damaged line costs only its own case, which runs again.
                with contextlib.suppress(ValueError, TypeError, KeyError):
                    entry = json.loads(line)
                    key, outcome = entry["key"], entry["outcome"]
                    if entry["check"] == digest([key, outcome]) and is_fresh(outcome):
                        self.outcomes[key] = outcome

    def add(self, key: str, outcome: Outcome, keep: bool) -> None:
        self.outcomes[key] = outcome
        if self._journal is not None and keep and outcome.get(READ, ()) is not None:
            entry = {"key": key, "outcome": outcome, "check": digest([key, outcome])}
            self._journal.write(json.dumps(entry).encode() + b"\n")
            self._journal.flush()

    def forget(self, keys: Collection[str]) -> None:
        """On disk too, so that resuming an interrupted --force reuses nothing from before it."""
        kept = {key: outcome for key, outcome in self.outcomes.items() if key not in keys}
        self.outcomes.clear()
        if self._journal is not None:
            self._journal.truncate(0)
        for key, outcome in kept.items():
            self.add(key, outcome, keep=True)


@contextlib.contextmanager
def open_store(
    folder: str | os.PathLike[str] | None,
    parts: Collection[str],
    outputs: Collection[str],
    force: bool,
) -> Iterator[Store]:
    """Take a folder for the experiment made of `parts`, which may write the files `outputs`.

    An experiment with all the parts of the folder's own continues it; any other needs `force`.
    """
    if folder is None:
        yield Store()
        return
    path = Path(folder)
    check_folder(path, (), force)
    if not (path / _MANIFEST).exists():
        check_folder(path, outputs, force)
    path.mkdir(parents=True, exist_ok=True)
    with (path / _JOURNAL).open("a+b") as journal:
        _lock(journal, path)
        # An experiment that failed before its first result has nothing to protect.
        has_results = journal.tell() or any((path / name).exists() for name in outputs)
        if has_results and (path / _MANIFEST).exists() and not _continues(path, parts, force):
            for name in outputs:
                (path / name).unlink(missing_ok=True)
        draft = path / f".{_MANIFEST}"
        write_json(draft, {"parts": sorted(parts)})
        draft.replace(path / _MANIFEST)
        yield Store(journal)


def write_json(path: Path, content: dict[str, Any]) -> None:
    versions = {"format_version": FORMAT_VERSION, "version": __version__}
    text = json.dumps(versions | content, indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def _continues(folder: Path, parts: Collection[str], force: bool) -> bool:
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        if manifest["format_version"] != FORMAT_VERSION:
            fault = f"an experiment in format {manifest['format_version']!r}, not {FORMAT_VERSION}"
        elif set(manifest["parts"]) <= set(parts):
            return True
        else:
            fault = "a different experiment (other settings, files or plug-ins)"
    except (ValueError, TypeError, KeyError):
        fault = f"an {_MANIFEST} that cannot be read"
    if not force:
        raise InputError(f"{folder} holds {fault}; use --force to replace it")
    return False


def _lock(journal: BinaryIO, folder: Path) -> None:
    """The system drops this lock however its holder ends, so none is ever stale."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another experiment is writing to {folder}") from None
        except OSError:
            # Some network file systems have no locks.
            pass
