"""The reports of the open slot: checks each, and turns them into the offers of one auction."""

import dataclasses
from collections.abc import Sequence

from bs_server.auction.auction import Auction
from bs_server.auction.central import central_policy
from bs_server.cell.roster import Member
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import Offers, Reason, Report, Rules


class SlotBids:
    """Each member holds its own offers until the slot closes. A central policy bids for them."""

    def __init__(self, scenario: Scenario, auction: Auction, is_virtual: bool) -> None:
        self._auction, self._is_virtual = auction, is_virtual
        self.rules = Rules.of(scenario, auction.servers)
        self.central = central_policy(scenario, auction.servers, strict=is_virtual)
        self.reports = 0
        """How many members have reported."""

    def follow(self, scenario: Scenario) -> None:
        """Between slots. A central policy keeps its state, unless more than M has changed."""
        before, self.rules = self.rules, Rules.of(scenario, self._auction.servers)
        if self.rules.policy != before.policy:
            # They are in the unit of the old policy's bids.
            self._auction.prices = self._auction.prices[:0]
        if dataclasses.replace(before, servers=self.rules.servers) != self.rules:
            self.central = central_policy(scenario, self._auction.servers, self._is_virtual)
        self._auction.follow(scenario)

    def take(self, member: Member, report: Report, open_slot: int | None) -> None:
        """Its counters, and its bids if they are for the open slot. What is wrong is counted."""
        rejected = self._auction.rejected
        if report.epoch != member.epoch:
            rejected[Reason.WRONG_EPOCH] += 1
            return
        if report.counters is not None and not member.count(report.counters):
            rejected[Reason.BAD_COUNTERS] += 1
        if open_slot is None or member.standing:
            return
        if report.slot != open_slot:
            rejected[Reason.WRONG_SLOT] += 1
        elif member.offers is not None:
            rejected[Reason.REPEATED] += 1
        else:
            member.offers = report.offers
            self.reports += 1
            if fault := (self.central or self._auction).misfit(report.offers, len(member.names)):
                rejected[fault] += 1
                member.offers = Offers.none(len(member.names))

    def left(self, member: Member) -> None:
        self.reports -= member.offers is not None

    def close(self, slot: int, members: Sequence[Member]) -> Offers:
        """The offers of these members, laid end to end."""
        self.reports = 0
        if self.central is None:
            return Offers.join(_with_gaps_filled(members))
        parts = [member.offers or Offers.none(len(member.names)) for member in members]
        self.central.servers = self._auction.servers
        names = [name for member in members for name in member.names]
        offers = self.central.offers(slot, names, parts, self._auction.prices)
        if self.central.fault is not None:
            self._auction.rejected[Reason.POLICY_FAILED] += 1
        return offers


def _with_gaps_filled(members: Sequence[Member]) -> list[Offers]:
    """One part for each run of members without a report, as all with standing bids are."""
    parts, silent = [], 0
    for member in members:
        if member.offers is None:
            silent += len(member.names)
        else:
            parts += [Offers.none(silent), member.offers] if silent else [member.offers]
            silent = 0
    return [*parts, Offers.none(silent)] if silent or not parts else parts
