"""Real work in figures, for the metrics and the page alike."""

from typing import NamedTuple

from bs_server.work.scheduler import WorkScheduler
from whittle_common.work.batches import Loss


class WorkFigures(NamedTuple):
    """The scheduler at one moment."""

    running: int
    waiting: int
    """Chunks at the station, not begun."""
    ready: int
    done: int
    failed: int
    expired: int
    timed_out: int
    grants: int
    waited_s: float
    busy_s: float
    longest_s: float
    """How long the oldest running batch has run."""

    @classmethod
    def of(cls, scheduler: WorkScheduler, now: float) -> "WorkFigures":
        tally, endings = scheduler.tally, scheduler.tally.endings
        ages_s = [now - call.began_at for call in scheduler.running]
        failed = sum(
            endings[kind] for kind in ("error", Loss.CRASHED, Loss.TIMED_OUT, Loss.CUT_OFF)
        )
        return cls(
            running=len(scheduler.running),
            waiting=len(scheduler.waiting),
            ready=scheduler.ready,
            done=endings["done"],
            failed=failed,
            expired=endings.total() - endings["done"] - failed,
            timed_out=endings[Loss.TIMED_OUT],
            grants=tally.grants,
            waited_s=tally.waited_s,
            busy_s=tally.busy_s + sum(ages_s),
            longest_s=max(ages_s, default=0.0),
        )
