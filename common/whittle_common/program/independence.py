"""Tries a policy, to find out whether it looks across users and how many it can bid for at once.

Two fresh processes bid for made-up users, one for all of them and one for a few, as the agents of
a run would. Whatever the policy remembers ends with them, and they may write no file.
"""

import contextlib
import functools
import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from whittle_common.base.errors import InputError, WhittleEdgeWarning
from whittle_common.base.held import Held
from whittle_common.model.scenario import Scenario
from whittle_common.plugins.loading import public_name
from whittle_common.policies import sample_users
from whittle_common.policies.calling import Scope
from whittle_common.policies.penalties import PENALTIES
from whittle_common.policies.registry import POLICIES, traits_of
from whittle_common.program.spawning import PIPE_ERRORS, Parent, receive, send, spawn

_Answer = TypeVar("_Answer")
_FEW = np.arange(5, 12)
_PATIENCE_S = 20.0
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_LEAVING_A_TRACE = (
    *("os.remove", "os.rename", "os.mkdir", "os.rmdir", "os.system", "subprocess.Popen"),
    *("socket.connect", "socket.sendto", "socket.bind", "sqlite3.connect"),
)


class Trial(NamedTuple):
    looks_across_users: bool
    """Or it draws random numbers of its own."""
    scope: Scope
    """The most users of a city that it can bid for at once, and give what it gives each alone."""


def warn_of_dependence(scenario: Scenario) -> None:
    if scenario.policy in POLICIES.built_in or (traits := traits_of(scenario.policy)).central:
        return
    if (trial := trial_of(scenario)) is not None and trial.looks_across_users:
        warnings.warn(
            f"the policy {public_name(scenario.policy)!r} looks across users or draws random "
            "numbers, so its results depend on which users share a process; declare it with "
            f"@policy(NAME, central=True){' in place of per_user' * traits.per_user}, or draw with "
            "tasks.uniform()",
            WhittleEdgeWarning,
            stacklevel=3,
        )


def trial_of(scenario: Scenario) -> Trial | None:
    """None if the policy cannot be tried: it wants real users, or files, or it has a fault that
    is the run's to report. One version of a policy is tried once."""
    tried = Scenario(
        policy=POLICIES.sendable(scenario.policy),
        penalty=PENALTIES.sendable(scenario.penalty),
        **{name: getattr(scenario, name) for name in sample_users.SETTINGS},
    )
    return _trial(
        tried, sample_users.further_fields(scenario), Held.of(POLICIES.find(tried.policy))
    )


@functools.lru_cache(maxsize=64)
def _trial(scenario: Scenario, fields: tuple[str, ...], version: Held) -> Trial | None:
    bids_for = functools.partial(sample_users.bids_for, scenario, fields)
    groups = (np.arange(sample_users.USERS), _FEW)
    whole, part = in_fresh_processes([functools.partial(bids_for, rows) for rows in groups])
    if whole is None or part is None:
        return None
    # Products of matrices round differently at different sizes.
    rounding = 1e-5 * np.abs(whole.bids[np.isfinite(whole.bids)]).max(initial=0)
    alike = np.allclose(whole.bids[:, _FEW], part.bids, rtol=0, atol=rounding, equal_nan=True)
    # Users come and go in a cell, so state that is kept by row would be lost there.
    if not alike or (whole.reads_cell and whole.keeps_state):
        return Trial(looks_across_users=not alike, scope="user")
    return Trial(looks_across_users=False, scope="cell" if whole.reads_cell else "map")


def in_fresh_processes(jobs: Sequence[Callable[[], _Answer]]) -> list[_Answer | None]:
    """What each returns, in a process that can leave no trace. All None if any fails."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(InputError, *PIPE_ERRORS))
        children = [stack.enter_context(spawn("policy-trial", _do_job)) for _ in jobs]
        for child, job in zip(children, jobs, strict=True):
            timer = threading.Timer(_PATIENCE_S, child.kill)
            stack.callback(child.kill)
            stack.callback(timer.cancel)
            timer.start()
            send(child.stdin, job)
        return [receive(child.stdout) for child in children]
    return [None for _ in jobs]


def _do_job(parent: Parent) -> None:
    """A child's main function."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(nowhere, stream)
    sys.addaudithook(_forbid_traces)
    try:
        parent.send(parent.receive()())
    finally:
        os._exit(0)


def _forbid_traces(event: str, arguments: tuple[Any, ...]) -> None:
    writing = event == "open" and arguments[2] & _WRITING and arguments[0] != os.devnull
    if writing or event in _LEAVING_A_TRACE:
        raise PermissionError("a trial of a policy leaves no trace")
