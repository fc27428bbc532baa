"""The stated limits, each well above real use. docs/reliability.md lists them."""

import unicodedata

# On the wire.
USERS_PER_CELL = 200_000
USERS_PER_STREAM = 10_000
NAME_BYTES = 128
MESSAGE_BYTES = 4 * 1024 * 1024
MESSAGE_BURST = 1_000
MESSAGES_PER_SLOT = 4
ITEMS_PER_BATCH = 10_000
BATCH_BYTES = 4_000_000
"""Of items or of results under a slot's grant; the rest of a message is room for their framing."""
ITEM_BYTES = 32_000_000
"""Of a batch's items or results under a standing bid, and so of one. A raw 4K frame fits."""
ITEMS_PER_SUBMISSION = 1_000_000
GRANTS_PER_DEVICE = 256
"""Held at once, whether used or not."""

# In one run.
USERS = 10_000_000
SLOTS = 10_000_000
USER_SLOTS = 10**10
SUBTASKS = 10**12
SPEEDUP = 10**6
SAVING_MJ = 1e30
"""Of either sign. Sums of its square stay far from overflowing."""


def name_fault(name: str) -> str | None:
    """Why this text cannot name a user, or None if it can."""
    if not name:
        return "a name is empty"
    if not name.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        return f"the name {name[:40]!r} holds a control character"
    if len(name.encode()) > NAME_BYTES:
        return f"the name {name[:40]!r}... is longer than {NAME_BYTES} bytes"
    return None
