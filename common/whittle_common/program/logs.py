"""Logs on standard error, as text or as JSON lines."""

import json
import logging
import warnings
from datetime import UTC, datetime
from typing import Any

from whittle_common.base.errors import WhittleEdgeWarning

LEVELS = ("debug", "info", "warning", "error")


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
