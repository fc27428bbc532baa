"""The true saving of each hosted user, slot by slot, and its noisy observation."""

from functools import cached_property, partial

import numpy as np

from user_agent.fleet.lookahead import Lookahead
from user_agent.fleet.workload import Started
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model import randomness
from whittle_common.model.channel import true_link
from whittle_common.model.randomness import Purpose
from whittle_common.model.trace import Trace
from whittle_common.model.world import World


class Savings:
    """Follows the channel, unless a task of a trace brings its own saving."""

    def __init__(self, world: World) -> None:
        self._devices, self._radio = world.devices, world.radio
        self._trace, self._block = world.trace, -1
        self._everybody = np.arange(len(world.devices))
        self._channel_mj = np.zeros(len(world.devices))
        self._own_mj = np.full(len(world.devices), np.nan)
        self._has_own = False
        self.true_mj: Floats = self._channel_mj
        self.rate_bps: Floats = np.zeros(len(world.devices))
        self._linked = np.ones(len(world.devices), bool)
        low, high = world.scenario.noise_variance
        level = randomness.uniform(world.devices.keys, Purpose.NOISE_LEVEL)
        self._noise_mj = np.sqrt(low + (high - low) * level)
        users, keys = len(world.devices), world.devices.keys
        self._channel = Lookahead(users, partial(true_link, world.devices, world.radio))
        self._noise = Lookahead(
            users, lambda rows, at: randomness.normal(keys[rows], Purpose.NOISE, at)
        )

    @property
    def reachable(self) -> Bools:
        return self._linked

    def update(self, slot: int, started: Started) -> Ints:
        """Move to a slot. Returns the users whose saving was drawn anew."""
        scenario = self._devices.scenario
        if scenario.savings != "physical":
            before, self._block = self._block, slot // scenario.coherence
            redrawn = self._everybody[:0] if self._block == before else self._everybody
            self._follow(redrawn, slot)
        elif self._radio is None:
            redrawn = started.rows
            self._fade(started)
        else:
            redrawn = started.rows
            self._follow(self._everybody, slot)
        if started.saving_mj is not None:
            changed = ~(np.isnan(started.saving_mj) & np.isnan(self._own_mj[started.rows]))
            if scenario.savings != "physical":
                redrawn = np.union1d(redrawn, started.rows[changed])
            self._own_mj[started.rows], self._has_own = started.saving_mj, True
        if self._has_own:
            self.true_mj = np.where(np.isnan(self._own_mj), self._channel_mj, self._own_mj)
        return redrawn

    def observe(self, slot: int, rows: Ints) -> Floats:
        """What these users measure in a granted slot."""
        return self.true_mj[rows] + self._noise_mj[rows] * self._noise(rows, slot)

    def links_at_arrival(self, tasks: Trace) -> Floats:
        """Two rows: each task's true saving and rate as it arrived."""
        return true_link(self._devices, self._radio, tasks.user, tasks.arrival)

    def _fade(self, started: Started) -> None:
        if started.tasks is None:
            self._follow(started.rows, started.arrival)
        else:
            self._take(started.rows, self._task_links.take(started.tasks, axis=1))

    @cached_property
    def _task_links(self) -> Floats:
        assert self._trace is not None
        return true_link(self._devices, None, self._trace.user, self._trace.arrival)

    def _follow(self, rows: Ints, slot: int | Ints) -> None:
        if len(rows):
            self._take(rows, self._channel(rows, slot))

    def _take(self, rows: Ints, link: Floats) -> None:
        saving, rate = link[0], link[1]
        outage = np.isnan(saving)
        if np.count_nonzero(outage):
            saving[outage] = rate[outage] = 0
        self.rate_bps[rows] = rate
        self._channel_mj[rows], self._linked[rows] = saving, ~outage
