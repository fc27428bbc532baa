"""Handlers for the plain queue's tests."""

import os
import time
from pathlib import Path

from whittle_common.work.handlers import handler


@handler("plain-square", batch=8)
def square(numbers):
    assert len(numbers) <= 8
    time.sleep(0.002)
    return [number * number for number in numbers]


@handler("plain-sign", on_device=False)
def sign(request):
    """Adds a word to a file, and then waits while another file is there."""
    path, word = Path(request[0]), request[1]
    with path.open("a") as file:
        print(word, file=file)
    while path.with_name("gate").exists():
        time.sleep(0.01)
    return os.getpid()
