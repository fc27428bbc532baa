"""A program that ends while a thread of ours is in its code. Native code would abort it."""

import pytest

from tests.support import execute, free_port

PROGRAM = """
import atexit, sys, threading, time

begun, exiting = threading.Event(), threading.Event()
# Registered first, so it runs last: the interpreter is torn down next.
atexit.register(print, "torn down", flush=True)

from whittle_edge import Agent, handler

def linger():
    begun.set()
    exiting.wait()
    time.sleep(float(sys.argv[2]))
    print("returned", flush=True)

@handler("echo")
def echo(item):
    if item == b"slow":
        linger()
    return item

def camera():
    yield b"frame"
    linger()

{use}
begun.wait()
exiting.set()
"""
USES = {
    "handler": """
with Agent(sys.argv[1]) as agent:
    agent.submit_blocking("echo", [b"slow"], deadline_s=1)
""",
    "handler of an agent left open": """
agent = Agent(sys.argv[1]).__enter__()
agent.submit_blocking("echo", [b"slow"], deadline_s=1)
""",
    "camera": """
with Agent(sys.argv[1]) as agent:
    for _ in agent.map_blocking("echo", camera(), deadline_s=5):
        begun.wait()
        break
""",
}


def lines_of(use, call_s):
    done = execute("python", "-c", PROGRAM.format(use=use), f"127.0.0.1:{free_port()}", call_s)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_the_call_in_hand_returns_before_the_interpreter_is_torn_down(use):
    assert lines_of(use, 0.2) == ["returned", "torn down"]


def test_a_call_that_never_returns_does_not_keep_the_program():
    assert lines_of(USES["handler"], 1e6) == ["torn down"]
