"""Handlers for the pools' tests, which misbehave on request in the folder $UNRULY."""

import os
from pathlib import Path

from tests.station.workers.mischief import misbehave, note, wait_while
from whittle_common.work.handlers import handler
from whittle_common.work.identity import worker_index

FOLDER = Path(os.environ["UNRULY"])


@handler("obey")
class Obey:
    def __init__(self):
        note(FOLDER, "set-ups")
        wait_while(FOLDER, "slow set-up")
        if (FOLDER / "broken set-up").exists():
            raise FileNotFoundError("weights.onnx")
        if (FOLDER / "fatal set-up").exists():
            os._exit(7)

    def __call__(self, how):
        return misbehave(FOLDER, how)


@handler("reverse")
def reverse(item):
    return item[::-1]


@handler("whoami")
def whoami(variable):
    return f"{worker_index()}:{os.environ.get(variable.decode())}".encode()


@handler("numbers", batch=8)
def numbers(items):
    return [b"%d" % int(item) for item in items]
