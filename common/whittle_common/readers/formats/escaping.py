"""The escape that keeps a name text in a spreadsheet, and the quoting of a cell."""

import re
import unicodedata

_ESCAPE = "'"
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
# Other locales' spreadsheets split at semicolons and tabs, so those are quoted too.
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]|\s$')


def escape(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would run it or reading would tidy it."""
    return _ESCAPE + text if _needs_escape(text) else text


def unescape(cell: str) -> str:
    """The text in a cell. An apostrophe that `escape` cannot have written, as in 'tis, stays."""
    cell = cell.lstrip()
    return cell[1:] if cell.startswith(_ESCAPE) and _needs_escape(cell) else _tidy(cell)


def quoted(cell: str) -> str:
    """The cell, in quotation marks if it needs them."""
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _needs_escape(text: str) -> bool:
    bare = text.lstrip(_ESCAPE)
    return bare.startswith(_FORMULA_STARTS) or bare != _tidy(bare)


def _tidy(text: str) -> str:
    # macOS stores the ë of Zoë as two characters, and it is still the same user.
    return unicodedata.normalize("NFC", text.strip())
