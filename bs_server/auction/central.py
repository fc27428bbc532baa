"""Runs a central policy: the states of a whole cell in, its bids out."""

from collections.abc import Sequence

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.randomness import user_keys
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import read_only, terms_of_cells
from whittle_common.policies import states
from whittle_common.policies.calling import caller_of
from whittle_common.policies.penalties import PENALTIES, penalty_of
from whittle_common.policies.registry import NO_BID, traits_of
from whittle_common.protocol.messages import Hello, Offers, Reason, Refusal, Rules


class CentralPolicy:
    """The policy sees its users by name, so neither hosting nor the order of joining matters."""

    def __init__(self, scenario: Scenario, servers: int | Ints, strict: bool) -> None:
        """Unless `strict`, a policy that fails costs one slot, and a bid that is no number is
        left for the auction to set aside: some agent's odd state must not end the station."""
        self.fault: str | None = None
        """Why the last slot had no bids."""
        self.servers = servers
        self._caller, self._strict = caller_of(scenario), strict
        self._penalty = penalty_of(scenario)
        self._discount, self._seed = scenario.discount, scenario.seed
        self._needs_stlw_order = traits_of(scenario.policy).needs_stlw_order
        self._list([])

    def misfit(self, offers: Offers, users: int) -> Reason | None:
        """What is wrong with a stream's report. `offers` takes only those that fit."""
        if len(offers.bidding) != users:
            return Reason.WRONG_USERS
        if offers.state is None:
            return Reason.IMPOSSIBLE_STATE if offers.bidding.any() else None
        return None if states.is_possible(offers.state, offers.bidding) else Reason.IMPOSSIBLE_STATE

    def offers(
        self,
        slot: int,
        names: list[str],
        parts: Sequence[Offers],
        prices: Floats,
        cells: Ints | None = None,
    ) -> Offers:
        """`parts` are what the users in `names` sent, laid end to end.

        With `cells`, each user's, servers and prices are by cell, and each cell has its own policy.
        """
        self.fault = None
        if not names:
            return Offers.none(0)
        if names != self._listed:
            self._list(names)
        state = states.joined([part.state for part in parts], [len(p.bidding) for p in parts])
        able = np.concatenate([part.bidding for part in parts])
        cells = None if cells is None else cells[self._order]
        prices, servers, cells = terms_of_cells(read_only(prices), self.servers, cells)
        tasks = states.view_of(
            {name: column[self._order] for name, column in state.items()},
            slot=slot,
            names=self._names,
            penalty=self._penalty,
            discount=self._discount,
            prices=prices,
            servers=servers,
            cells=cells,
            keys=self._keys,
        )
        bids = np.full(len(names), NO_BID)
        if self._strict:
            bidding, theirs = self._caller.bids(tasks, able[self._order])
            bids[self._order[bidding]] = theirs
        else:
            try:
                bids[self._order] = self._caller.all_bids(tasks)
            except InputError as error:
                self.fault = str(error)
        bidding = able & (bids != NO_BID)
        width_hz = state["width_hz"][bidding] if "width_hz" in state else None
        offers = Offers(bidding, bids[bidding], width_hz=width_hz)
        if self._needs_stlw_order:
            rows = np.argsort(self._order)[bidding]
            offers.slack, offers.subtasks = tasks.slack[rows], tasks.subtasks_left[rows]
        return offers

    def _list(self, names: list[str]) -> None:
        # Shorter names first, so that user-2 comes before user-10.
        order = sorted(range(len(names)), key=lambda row: (len(names[row]), names[row]))
        self._listed, self._order = names, np.array(order, np.int64)
        self._names = tuple(names[row] for row in order)
        self._keys = read_only(user_keys(self._seed, self._names)) if names else None


def central_policy(
    scenario: Scenario, servers: int | Ints, strict: bool = True
) -> CentralPolicy | None:
    """None if the users run the scenario's policy themselves."""
    central = traits_of(scenario.policy).central
    return CentralPolicy(scenario, servers, strict) if central else None


def unsuited(hello: Hello, rules: Rules) -> Refusal | None:
    """Why this stream could not follow these rules, if it could not."""
    if rules.central and hello.standing:
        text = "is central: it decides slot by slot, so it takes no application's real work"
    elif (rules.central or rules.params) and not hello.heeds_params:
        text = "is central or has parameters, which this agent is too old to know; upgrade it"
    elif _has_own_traits(rules) and not hello.heeds_traits:
        text = "comes with a penalty or traits that this agent is too old to know; upgrade it"
    else:
        return None
    return Refusal(Reason.UNSUITED, f"the policy {rules.policy!r} {text}")


def _has_own_traits(rules: Rules) -> bool:
    """Whether an agent of an earlier release would quietly follow other rules than these."""
    declared = rules.central and (bool(rules.cloud_rule) or rules.bid_unit not in ("", "mj"))
    return declared or rules.penalty not in PENALTIES.built_in
