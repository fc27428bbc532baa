"""The ways in which a handler can misbehave. Files in a folder steer them and record them."""

import ctypes
import gc
import os
import re
import signal
import socket
import subprocess
import sys
import time

_kept = []


class Panic(BaseException):
    """As a Rust extension raises."""


def note(folder, name, pid=None):
    with (folder / name).open("a") as file:
        print(pid or os.getpid(), file=file)


def noted(folder, name):
    path = folder / name
    return [int(pid) for pid in path.read_text().split()] if path.exists() else []


def wait_while(folder, name):
    while (folder / name).exists():
        time.sleep(0.01)


def misbehave(folder, how):
    note(folder, "calls")
    if "spoilt" in _kept:
        raise RuntimeError("an earlier call has left the device in a bad state")
    match how:
        case b"hang":
            time.sleep(150)
        case b"hang with the lock":
            signal.alarm(150)
            note(folder, "children", subprocess.Popen(["sleep", "150"]).pid)
            re.match(r"(a+)+$", "a" * 64 + "b")
        case b"wait":
            wait_while(folder, "gate")
        case b"nap":
            time.sleep(0.05)
        case b"raise":
            raise ValueError("short of a MemoryError")
        case b"run out of memory":
            bytes(2**60)
        case b"leak":
            _kept.append(b"x" * 40_000_000)
            time.sleep(0.1)
        case b"spoil":
            _kept.append("spoilt")
        case b"panic":
            raise Panic("index out of bounds")
        case b"sys.exit":
            sys.exit(3)
        case b"os._exit":
            os._exit(3)
        case b"segfault":
            ctypes.string_at(0)
        case b"fork and die":
            if child := os.fork():
                note(folder, "children", child)
                os._exit(3)
            time.sleep(150)
            os._exit(0)
        case b"kill the host":
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(150)
        case b"garble":
            for line in (each for each in gc.get_objects() if isinstance(each, socket.socket)):
                line.sendall(b"\0\0\0\1?")
            time.sleep(150)
        case b"chatter":
            print("a handler's own words", sys.stdin.read())
    return str(os.getpid()).encode()
