"""Handlers whose items say how to misbehave at the edge, and how on the device."""

import os
import time
from pathlib import Path

from tests.station.workers.mischief import misbehave
from whittle_edge import handler


def order(folder, edge="", device=""):
    """The device is the process that makes the item."""
    return {"folder": str(folder), "edge": edge, "device": device, "home": os.getpid()}


def obey(item):
    folder, side = Path(item["folder"]), "device" if os.getpid() == item["home"] else "edge"
    (folder / side).mkdir(exist_ok=True)
    # So that the edge always has its turn.
    give_up = time.monotonic() + 60
    while side == "device" and item["edge"] and time.monotonic() < give_up:
        if (folder / "edge" / "calls").exists():
            break
        time.sleep(0.01)
    misbehave(folder / side, item[side].encode())
    return side


handler("anywhere")(obey)
handler("edge only", on_device=False)(obey)
handler("together", on_device=False, batch=8)(lambda items: [obey(item) for item in items])
