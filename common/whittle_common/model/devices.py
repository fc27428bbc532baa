"""The users' devices: what a file gives, and the rest drawn from the scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Bools, Floats, Ints, Keys
from whittle_common.base.errors import InputError
from whittle_common.model import energy
from whittle_common.model.randomness import Purpose, uniform, user_keys
from whittle_common.model.scenario import Scenario

_PICKED = {"cpu_ghz": Purpose.CPU, "cycles_per_bit": Purpose.CYCLES, "subtask_bits": Purpose.BITS}
_RANGED = {"power_dbm": Purpose.POWER, "distance_m": Purpose.DISTANCE}
_COMPUTING = "capacitance, cpu_ghz, cycles_per_bit and subtask_bits"
_LINK = (
    "distance_m, reference_distance_m, path_gain_db, path_loss_exponent, power_dbm, "
    "noise_dbm_hz, bandwidth_hz and subtask_bits"
)


@dataclass(frozen=True)
class Devices:
    """A row per user."""

    scenario: Scenario
    names: list[str]
    keys: Keys
    columns: dict[str, Floats]
    """The columns of a devices file. `latitude` and `longitude` are there only if given,
    and so are `weight` and `battery_j`, which is NaN for a device without a battery."""
    server_ghz: Floats | None = None
    """The speed of each user's site, where sites have their own."""
    stay: Ints | None = None
    """Two rows, each user's first and last slot. None if all are there throughout."""
    run: Ints | None = None
    """Where several runs are stepped side by side, the number of each user's."""

    @classmethod
    def draw(
        cls,
        scenario: Scenario,
        names: Sequence[str],
        given: Mapping[str, Floats],
        server_ghz: Floats | None = None,
    ) -> "Devices":
        """Fill what `given` lacks or leaves NaN."""
        keys = user_keys(scenario.seed, names)
        columns: dict[str, Floats] = {}
        for column, purpose in _PICKED.items():
            options = np.array(getattr(scenario, column))
            columns[column] = options[(uniform(keys, purpose) * len(options)).astype(np.int64)]
        for column, purpose in _RANGED.items():
            low, high = getattr(scenario, column)
            columns[column] = low + (high - low) * uniform(keys, purpose)
        if scenario.battery_j is not None:
            low, high = scenario.battery_j
            columns["battery_j"] = low + (high - low) * uniform(keys, Purpose.BATTERY)
        if "weight" in given:
            columns["weight"] = np.ones(len(names))
        for column, values in given.items():
            columns[column] = np.where(np.isnan(values), columns.get(column, np.nan), values)
        devices = cls(scenario, list(names), keys, columns, server_ghz)
        devices._check_batteries()
        with np.errstate(all="ignore"):
            devices._check_speeds()
            devices._check_savings()
        return devices

    def __len__(self) -> int:
        return len(self.names)

    def part(self, rows: Ints) -> "Devices":
        columns = {column: values[rows] for column, values in self.columns.items()}
        names = [self.names[row] for row in rows.tolist()]
        stay = None if self.stay is None else self.stay[:, rows]
        server_ghz = None if self.server_ghz is None else self.server_ghz[rows]
        return Devices(self.scenario, names, self.keys[rows], columns, server_ghz, stay)

    def served_at(self, server_ghz: Floats) -> "Devices":
        """The same users, at sites of these speeds."""
        devices = replace(self, server_ghz=server_ghz)
        devices._check_speeds()
        return devices

    def present(self, slot: int | Ints, rows: Ints | slice = slice(None)) -> Bools:
        if self.stay is None:
            return np.ones(len(self.keys[rows]), bool)
        return (self.stay[0, rows] <= slot) & (slot <= self.stay[1, rows])

    @cached_property
    def speedup(self) -> Ints:
        return energy.speedup(self.columns["cpu_ghz"], self._server_ghz)

    @cached_property
    def local_mj(self) -> Floats:
        """What one subtask costs on the device: E_loc."""
        return energy.local_energy_mj(self.scenario, *(self.columns[column] for column in _PICKED))

    @cached_property
    def grant_local_mj(self) -> Floats:
        """What the subtasks of one grant would cost on the device: k E_loc."""
        return self.speedup * self.local_mj

    @cached_property
    def grant_bits(self) -> Floats:
        return self.speedup * self.columns["subtask_bits"]

    @cached_property
    def power_w(self) -> Floats:
        return energy.watts(self.columns["power_dbm"])

    @cached_property
    def mean_snr(self) -> Floats:
        return self.mean_snr_at(slice(None), self.columns["distance_m"])

    def mean_snr_at(self, rows: Ints | slice, distance_m: Floats) -> Floats:
        gain = energy.path_gain(self.scenario, distance_m)
        return energy.signal_to_noise(self.scenario, self.power_w[rows], gain)

    @property
    def _server_ghz(self) -> Floats:
        if self.server_ghz is None:
            return np.full(len(self), self.scenario.server_ghz)
        return self.server_ghz

    def _check_batteries(self) -> None:
        scenario = self.scenario
        if "battery_j" in self.columns and scenario.savings != "physical":
            raise InputError(
                f"the column battery_j needs --savings physical, not {scenario.savings}"
            )
        if "battery_j" not in self.columns and scenario.harvest_mj:
            raise InputError("--harvest-mj needs --battery-j, or devices with the column battery_j")

    def _check_speeds(self) -> None:
        wrong = np.flatnonzero((self.speedup < 1) | (self.speedup > limits.SPEEDUP))
        if len(wrong):
            raise InputError(
                f"user {self.names[wrong[0]]!r} has cpu_ghz {self.columns['cpu_ghz'][wrong[0]]:g} "
                f"and the edge server_ghz {self._server_ghz[wrong[0]]:g}; the edge must be from "
                f"1 to {limits.SPEEDUP:,} times as fast as a device"
            )

    def _check_savings(self) -> None:
        rate = energy.rate_bps(self.scenario, self.mean_snr)
        saving_mj = energy.saving_mj(self.grant_local_mj, self.grant_bits, self.power_w, rate)
        wrong = np.flatnonzero(~(np.abs(saving_mj) <= limits.SAVING_MJ) | np.isinf(rate))
        if len(wrong):
            row = wrong[0]
            suspects = _LINK if self.grant_local_mj[row] <= limits.SAVING_MJ else _COMPUTING
            raise InputError(
                f"user {self.names[row]!r} would save {saving_mj[row]:.3g} mJ a grant at "
                f"{rate[row]:.3g} bit/s, which no real device does; check {suspects}"
            )
