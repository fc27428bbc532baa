"""Finds out whether a policy that was not declared central looks across users.

Two fresh processes bid for made-up users, one for all of them and one for a few, as the agents of
a run would. Whatever the policy remembers ends with them, and they may write no file.
"""

import contextlib
import os
import sys
import threading
import warnings
from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import WhittleEdgeWarning
from whittle_common.model.scenario import Scenario
from whittle_common.plugins.loading import public_name
from whittle_common.policies import sample_users
from whittle_common.policies.registry import POLICIES, is_central
from whittle_common.program.spawning import PIPE_ERRORS, Parent, receive, send, spawn

_FEW = np.arange(5, 12)
_PATIENCE_S = 20.0
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_LEAVING_A_TRACE = (
    *("os.remove", "os.rename", "os.mkdir", "os.rmdir", "os.system", "subprocess.Popen"),
    *("socket.connect", "socket.sendto", "socket.bind", "sqlite3.connect"),
)


def warn_of_dependence(scenario: Scenario) -> None:
    if _depends_on_hosting(scenario):
        warnings.warn(
            f"the policy {public_name(scenario.policy)!r} looks across users or draws random "
            "numbers, so its results depend on which users share a process; declare it with "
            "@policy(NAME, central=True)",
            WhittleEdgeWarning,
            stacklevel=3,
        )


def _depends_on_hosting(scenario: Scenario) -> bool:
    if scenario.policy in POLICIES.built_in or is_central(POLICIES.find(scenario.policy)):
        return False
    scenario = scenario.replace(
        policy=POLICIES.sendable(scenario.policy), learner=Scenario.learner, prior=None
    )
    whole, part = _bids_in_fresh_processes(scenario, [np.arange(sample_users.USERS), _FEW])
    if whole is None or part is None:
        # It wants real users, or files. Any true fault is the run's to report.
        return False
    # Products of matrices round differently at different sizes.
    rounding = 1e-5 * np.abs(whole[np.isfinite(whole)]).max(initial=0)
    return not np.allclose(whole[:, _FEW], part, rtol=0, atol=rounding, equal_nan=True)


def _bids_in_fresh_processes(scenario: Scenario, groups: list[Ints]) -> list[Floats | None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(*PIPE_ERRORS))
        children = [stack.enter_context(spawn("policy-trial", _try_policy)) for _ in groups]
        for child, rows in zip(children, groups, strict=True):
            timer = threading.Timer(_PATIENCE_S, child.kill)
            stack.callback(child.kill)
            stack.callback(timer.cancel)
            timer.start()
            send(child.stdin, (scenario, rows))
        return [receive(child.stdout) for child in children]
    return [None for _ in groups]


def _try_policy(parent: Parent) -> None:
    """A child's main function."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(nowhere, stream)
    sys.addaudithook(_forbid_traces)
    try:
        parent.send(sample_users.bids_for(*parent.receive()))
    finally:
        os._exit(0)


def _forbid_traces(event: str, arguments: tuple[Any, ...]) -> None:
    writing = event == "open" and arguments[2] & _WRITING and arguments[0] != os.devnull
    if writing or event in _LEAVING_A_TRACE:
        raise PermissionError("a trial of a policy leaves no trace")
