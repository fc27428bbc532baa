"""Logs on standard error, as text or as JSON lines."""

import json
import logging
import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Hashable
from datetime import UTC, datetime
from typing import Any

from whittle_common.base.errors import WhittleEdgeWarning

LEVELS = ("debug", "info", "warning", "error")


class LimitedLog:
    """At most one line in ten seconds on each subject, so that no peer can fill the disk.

    Subjects must be few: they are remembered.
    """

    _INTERVAL_S = 10.0

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._logged_at: dict[Hashable, float] = {}
        self._omitted: Counter[Hashable] = Counter()

    def warning(self, subject: Hashable, text: str, *values: object) -> None:
        self._write(logging.WARNING, subject, text, values)

    def error(self, subject: Hashable, text: str, *values: object) -> None:
        """With the traceback, if an exception is being handled."""
        self._write(logging.ERROR, subject, text, values, sys.exception())

    def _write(
        self,
        level: int,
        subject: Hashable,
        text: str,
        values: tuple[object, ...],
        error: BaseException | None = None,
    ) -> None:
        now = time.monotonic()
        if now < self._logged_at.get(subject, -math.inf) + self._INTERVAL_S:
            level = logging.DEBUG
            self._omitted[subject] += 1
        else:
            self._logged_at[subject] = now
            if omitted := self._omitted.pop(subject, 0):
                text += f" (and {omitted:,} more since the last such line)"
        self._log.log(level, text, *values, exc_info=error)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def set_up_logging(level: str, as_json: bool = False, timed: bool = True) -> None:
    text = "%(asctime)s %(levelname)s %(message)s" if timed else "%(message)s"
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines() if as_json else logging.Formatter(text))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("whittle_edge").setLevel(level.upper())
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        """Ours are about what the user gave, not about a line of code."""
        if issubclass(category, WhittleEdgeWarning):
            logging.getLogger("whittle_edge").warning("%s%s", "" if timed else "warning: ", message)
        else:
            show_others(message, category, *place)

    warnings.showwarning = show  # type: ignore[assignment]
