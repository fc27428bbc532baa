"""Bearer tokens, and the file in which a station keeps their hashes: `NAME sha256:HASH` a line."""

import codecs
import hashlib
import os
import re
import secrets
from pathlib import Path

from whittle_common.base import limits
from whittle_common.base.errors import InputError

_ENTRY = re.compile(r"(?P<name>.*?)\s+sha256:(?P<hash>[0-9a-f]{64})(\s+#.*)?", re.IGNORECASE)
_BEARER = re.compile(r"[A-Za-z0-9._~+/=-]{1,1024}")
"""What a header can carry."""
_UTF_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_PREFIX = "wet_"
"""So that a token is known for one in a leaked file, and never starts like a flag."""


def token_hash(token: str) -> str:
    """A token is 256 random bits, so a fast hash without salt gives nothing away."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def checked_token(token: object) -> str:
    """Without the line's end that it has when read from a file. The error never shows it."""
    if not isinstance(token, str) or not _BEARER.fullmatch(token.strip()):
        raise InputError("the token must be the one line of text that `whittle-edge token` printed")
    return token.strip()


def read_tokens(path: str | os.PathLike[str]) -> dict[str, str]:
    """The name that each hash vouches for."""
    names: dict[str, str] = {}
    for number, line in enumerate(_lines(path), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        # The line is not shown, since it may hold a token in place of its hash.
        if (entry := _ENTRY.fullmatch(line.strip())) is None:
            raise InputError(
                f"{path}, line {number}: expected NAME sha256:HASH, as `whittle-edge token` writes"
            )
        name = entry["name"]
        if fault := limits.name_fault(name):
            raise InputError(f"{path}, line {number}: {fault}")
        if (first := names.setdefault(entry["hash"].lower(), name)) != name:
            raise InputError(f"{path}, line {number}: {name!r} has the same token as {first!r}")
    return names


def add_token(path: str | os.PathLike[str], name: str) -> str:
    """Make a token for the name, beside any that it has, and store the hash. Returns the token."""
    if fault := limits.name_fault(name):
        raise InputError(fault)
    if name != name.strip() or name.startswith("#"):
        raise InputError(f"the name {name!r} cannot start with '#', or start or end with a space")
    token, before = _PREFIX + secrets.token_urlsafe(32), b""
    if Path(path).exists():
        read_tokens(path)
        before = Path(path).read_bytes()
    line = f"{name} sha256:{token_hash(token)}\n"
    if before.startswith(_UTF_16):
        _write(path, "w", "\n".join([*_lines(path), line]))
    else:
        # Appended, so that commands which run side by side lose none.
        _write(path, "a", line if before.endswith(b"\n") or not before else "\n" + line)
    return token


def revoke_tokens(path: str | os.PathLike[str], name: str) -> int:
    """Remove every token of the name. Returns how many there were."""
    if not (count := list(read_tokens(path).values()).count(name)):
        raise InputError(f"{path} has no token for {name!r}")
    entries = ((line, _ENTRY.fullmatch(line.strip())) for line in _lines(path))
    kept = (line for line, entry in entries if entry is None or entry["name"] != name)
    _write(path, "w", "".join(f"{line}\n" for line in kept))
    return count


def _lines(path: str | os.PathLike[str]) -> list[str]:
    try:
        data = Path(path).read_bytes()
        text = data.decode("utf-16" if data.startswith(_UTF_16) else "utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"cannot read {path}: it is not UTF-8 text") from None
    return re.split(r"\r\n?|\n", text.rstrip()) if text.strip() else []


def _write(path: str | os.PathLike[str], mode: str, text: str) -> None:
    # In place: a container that has the file mounted would not see one that replaced it.
    try:
        with Path(path).open(mode, encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
