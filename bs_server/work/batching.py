"""Which call a free server runs next: the highest bid's chunk, and like chunks that gain by it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from bs_server.work.confinement import Record
from bs_server.work.demand import Demand, HandlerDemand
from bs_server.work.sessions import Grant
from whittle_common.base import limits
from whittle_common.work.batches import CALL_S, Job

Parts = list[tuple[Grant, int]]
"""Grants, each with how many of its first items."""

_OVERRUN = 3.0
_OVERDUE_S, _FIRST_OVERDUE_S = 0.2, 1.0
_NEGLIGIBLE = 0.02


@dataclass(eq=False, slots=True)
class Call:
    """One job in a worker, and whose items it holds."""

    parts: Parts
    job: Job
    demand: HandlerDemand
    began_at: float
    expected_s: float
    overdue_at: float
    """From then on it may be hanging."""
    is_suspected: bool = False

    @classmethod
    def of(cls, parts: Parts, now: float) -> "Call":
        first, is_shared = parts[0][0], len(parts) > 1
        items = [item for grant, count in parts for item in grant.job.items[:count]]
        learner, own = first.demand.learner, first.job
        expected_s = learner.cost.of(len(items), sum(map(len, items)))
        is_whole = not is_shared and len(items) == len(own.items)
        budget_s = own.budget_s if is_whole else 2 * max(expected_s, CALL_S)
        room_bytes = own.room_bytes - (0 if is_shared else sum(map(len, first.results)))
        job = Job(own.handler, items, budget_s, room_bytes, own.encoded, is_shared)
        overdue_s = _OVERRUN * expected_s + (_OVERDUE_S if learner.calls else _FIRST_OVERDUE_S)
        return cls(parts, job, first.demand, now, expected_s, now + overdue_s)

    def overran(self, now: float) -> bool:
        return now - self.began_at > _OVERRUN * self.expected_s + CALL_S

    def doubted(self, now: float) -> list[Record]:
        """Those whose items may be hanging it, though it is too soon to tell."""
        is_own_overrun = not self.job.is_shared and self.overran(now)
        return [g.record for g, _ in self.parts if is_own_overrun or not g.record.is_proven]

    def left_s(self, now: float) -> float:
        """What is late may well take as long again."""
        return abs(self.began_at + self.expected_s - now)


def next_call(
    grants: Collection[Grant], running: Collection[Call], free: int, demand: Demand, now: float
) -> Call | None:
    """`grants` may all begin now. Those that look late run only if nothing else can."""
    places: dict[Grant, float] = {}
    doubtful = []
    for grant in grants:
        count = len(grant.job.items)
        if demand.is_too_dear(grant.demand, grant.work_s / count / grant.session.weight, now):
            continue
        spare_s = grant.due - now - grant.demand.learner.cost.of(1, grant.size_bytes / count)
        if spare_s < 0:
            doubtful.append(grant)
        else:
            margin_s = demand.margin_s(grant.due - grant.arrived_at)
            places[grant] = grant.session.place(spare_s, margin_s)
    order = sorted(places, key=lambda grant: (places[grant], grant.due))
    doubtful.sort(key=lambda grant: (-grant.session.rank, -grant.due))
    passed: set[HandlerDemand] = set()
    for lead in order + doubtful:
        if lead.demand not in passed:
            alike = _alike(lead, order, now) if lead in places else [lead]
            call = Call.of(_batch(alike, free, demand, now), now)
            if free > 1 or not _must_leave_server(call, running, demand, now):
                return call
            passed.add(lead.demand)
    return None


def _alike(lead: Grant, order: Sequence[Grant], now: float) -> list[Grant]:
    if lead.kind is None or len(order) == 1 or lead.record.runs_alone(now):
        return [lead]
    return [
        grant
        for grant in order
        if grant.demand is lead.demand
        and grant.kind == lead.kind
        and (
            grant.session is lead.session
            or (lead.demand.handler.mix and not grant.record.runs_alone(now))
        )
    ]


def _batch(alike: list[Grant], free: int, demand: Demand, now: float) -> Parts:
    """The first of them goes, unless it is so urgent that batches would be too small to keep up."""
    if len(alike) == 1:
        return _fill(alike, math.inf, now)
    waiting = sum(len(grant.job.items) for grant in alike)
    least = demand.batch_to_keep_up(alike[0].demand, now)
    enough = max(waiting / free, least)
    parts = _fill(alike, enough, now)
    if sum(count for _, count in parts) >= min(least, waiting):
        return parts
    larger = _fill(_with_time_for(least, alike, now), enough, now)
    return max(parts, larger, key=_worth_a_second)


def _fill(grants: list[Grant], enough: float, now: float) -> Parts:
    """In their order, as many as gain by being together and are then all in time."""
    lead = grants[0]
    demand, learner = lead.demand, lead.demand.learner
    items, size_bytes, due = len(lead.job.items), float(lead.size_bytes), lead.due
    # An earlier release's agent sizes its chunk as one call, and expects it back as one.
    if items > 1 and learner.calls and lead.session.ahead:
        cut = demand.items_a_call(size_bytes / items)
        if items > 1.5 * cut:
            items, size_bytes = cut, size_bytes * cut / items
    while items > 1 and learner.calls and now + learner.cost.of(items, size_bytes) > due:
        fewer = items * 3 // 4
        items, size_bytes = fewer, size_bytes * fewer / items
    parts = [(lead, items)]
    if items < len(lead.job.items):
        return parts
    most = min(demand.most_shared, limits.ITEM_BYTES / (2 * demand.result_bytes + 1))
    for grant in grants[1:]:
        whole = count = len(grant.job.items)
        if demand.handler.batch is not None and items < demand.handler.batch:
            count = min(count, demand.handler.batch - items)
        together = items + count, size_bytes + grant.size_bytes * count / whole
        if items >= enough or together[0] > most or together[1] > limits.ITEM_BYTES:
            break
        if not demand.gains_by(together[0], learner.cost.of(*together)):
            break
        if now + learner.cautious_s(*together) <= min(due, grant.due):
            parts.append((grant, count))
            (items, size_bytes), due = together, min(due, grant.due)
    return parts


def _with_time_for(wanted: int, grants: list[Grant], now: float) -> list[Grant]:
    """Those that can wait for the largest batch that can be made, of up to `wanted` items."""
    learner, items, size_bytes, ends_at = grants[0].demand.learner, 0, 0, -math.inf
    for grant in sorted(grants, key=lambda grant: -grant.due):
        items, size_bytes = items + len(grant.job.items), size_bytes + grant.size_bytes
        count = min(items, wanted)
        if (at := now + learner.cautious_s(count, size_bytes * count / items)) > grant.due:
            break
        ends_at = at
    return [grant for grant in grants if grant.due >= ends_at]


def _worth(parts: Parts) -> float:
    return sum(grant.session.weight * count / len(grant.job.items) for grant, count in parts)


def _worth_a_second(parts: Parts) -> float:
    size_bytes = sum(grant.size_bytes * count / len(grant.job.items) for grant, count in parts)
    cost = parts[0][0].demand.learner.cost
    return _worth(parts) / cost.of(sum(count for _, count in parts), size_bytes)


def _must_leave_server(call: Call, running: Collection[Call], demand: Demand, now: float) -> bool:
    """The last free server is not for a call that other handlers' work could not wait for.

    It is, if the call can wait no longer and is worth more than what would be lost.
    """
    if not running or len(demand.by_handler) < 2 or call.parts[0][0].session.has_server:
        return False
    all_busy_s = min(call.expected_s, *(other.left_s(now) for other in running))
    lost = sum(
        other.worth.per_s(now) * max(all_busy_s - other.slack_s / 2, 0)
        for other in demand.by_handler.values()
        if other is not call.demand
    )
    can_wait = now + all_busy_s + call.expected_s < min(grant.due for grant, _ in call.parts)
    return lost > _NEGLIGIBLE and (can_wait or lost > _worth(call.parts))
