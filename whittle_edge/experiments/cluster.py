"""Runs cases on a Dask cluster. Its workers need this package, but none of the input files."""

import pickle
import queue
import time
from collections.abc import Generator, Mapping, Sequence
from typing import Any

from whittle_common.base.errors import InputError, RunError, WhittleEdgeError
from whittle_common.model.world import Inputs
from whittle_edge.experiments.cases import Case, Outcome
from whittle_edge.experiments.groups import in_groups, run_group

_CONNECT_PATIENCE_S = 10.0
_FIRST_WORKER_PATIENCE_S = 15.0
_REPLACEMENT_PATIENCE_S = 60.0
_POLL_S = 0.5


def run_on_cluster(
    cases: Sequence[Case], inputs: Mapping[str, Inputs], address: str
) -> Generator[tuple[Case, Outcome], None, None]:
    """Yield cases as they finish, each once."""
    with _connect(address) as client:
        try:
            yield from _gather(client, cases, inputs, address)
        except WhittleEdgeError:
            raise
        except Exception as error:
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            raise RunError(f"the Dask cluster at {address} failed: {cause}") from error


def _connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise InputError("--dask needs an extra: pip install 'whittle-edge[dask]'") from None
    try:
        valid = 0 < get_address_host_port(address)[1] < 2**16
    except (ValueError, NotImplementedError, ImportError):
        valid = False
    if not valid:
        raise InputError(f"--dask takes a scheduler's address, tcp://HOST:PORT, not {address!r}")
    # Made in two steps so that one that fails to start can be closed: left open, it hangs the
    # interpreter at its exit.
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, timeout=_CONNECT_PATIENCE_S, set_as_default=False)
        return client
    except (TypeError, ValueError) as error:
        client.close()
        raise InputError(f"--dask {address}: {error}") from None
    except OSError:
        raise RunError(
            f"no Dask scheduler answered at {address} in {_CONNECT_PATIENCE_S:g} s"
        ) from None


def _gather(
    client: Any, cases: Sequence[Case], inputs: Mapping[str, Inputs], address: str
) -> Generator[tuple[Case, Outcome], None, None]:
    # As tasks, not scattered data, so that the scheduler can restore them when a worker is lost.
    shared = {
        name: client.submit(pickle.loads, pickle.dumps(inputs[name]), pure=False)
        for name in {case.inputs_digest for case in cases}
    }
    groups = in_groups(cases, inputs, workers=max(sum(client.nthreads().values()), 1))
    finished = queue.SimpleQueue[Any]()
    # Pickled by hand, or Dask would take the dataclasses apart in search of futures.
    futures = client.map(
        _run_pickled,
        [pickle.dumps(group) for group in groups],
        [shared[group[0].inputs_digest] for group in groups],
        pure=False,
    )
    waiting = dict(zip(futures, groups, strict=True))
    for future in futures:
        future.add_done_callback(finished.put)
    # Dask itself would wait for workers for ever.
    give_up_at = time.monotonic() + _FIRST_WORKER_PATIENCE_S
    while waiting:
        try:
            future = finished.get(timeout=_POLL_S)
        except queue.Empty:
            if client.nthreads():
                give_up_at = time.monotonic() + _REPLACEMENT_PATIENCE_S
            elif time.monotonic() > give_up_at:
                raise RunError(f"the Dask scheduler at {address} has no workers") from None
            continue
        try:
            outcomes = future.result(timeout=_POLL_S)
        except TimeoutError:
            # The worker that held the result is gone, and the group must run again.
            future.add_done_callback(finished.put)
            continue
        if isinstance(outcomes, WhittleEdgeError):
            raise outcomes
        give_up_at = time.monotonic() + _REPLACEMENT_PATIENCE_S
        yield from zip(waiting.pop(future), outcomes, strict=True)


def _run_pickled(group: bytes, inputs: Inputs) -> list[Outcome] | WhittleEdgeError:
    try:
        return run_group(pickle.loads(group), inputs)
    except WhittleEdgeError as error:
        error.args = (f"on a Dask worker: {error}",)
        return error
