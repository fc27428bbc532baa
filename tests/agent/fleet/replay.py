"""The model written again in plain Python, to check a run's figures against its own tables."""

import math
from collections import defaultdict
from types import SimpleNamespace


def rows(table):
    return [
        SimpleNamespace(**dict(zip(table, row, strict=True)))
        for row in zip(*table.values(), strict=True)
    ]


def local_mj(device):
    return 1e-25 * (device.cpu_ghz * 1e9) ** 2 * device.cycles_per_bit * device.subtask_bits


def sending_mj(device, task, width_hz):
    """Of one subtask, and the rate. Without a band, they follow from the task's saving."""
    power_w = 10 ** (device.power_dbm / 10) / 1000
    if width_hz is None:
        each_mj = local_mj(device) - task.saving_mj / device.speedup
        return each_mj, 1000 * device.subtask_bits * power_w / each_mj
    noise_w = 10 ** (-174 / 10) / 1000 * width_hz
    rate_bps = width_hz * math.log2(1 + power_w * 10 ** (task.gain_db / 10) / noise_w)
    return 1000 * device.subtask_bits * power_w / rate_bps, rate_bps


def replay(result):
    """A run of generated tasks, without harvest or cloud, given its grants."""
    scenario = result.scenario
    widths = {(g.slot, g.user): getattr(g, "band_hz", None) for g in rows(result.grants)}
    tasks_of = defaultdict(list)
    for task in rows(result.tasks):
        tasks_of[task.user].append(task)
    figures = dict.fromkeys(
        ("reward", "completed", "energy_saved_j", "energy_used_j", "flat_users"), 0
    )
    for device in rows(result.devices):
        charge_mj, flat = 1000 * getattr(device, "battery_j", math.inf), False
        for task in tasks_of[device.user]:
            left, deadline = task.subtasks, task.arrival + task.duration - 1
            for slot in range(task.arrival, min(deadline + 1, scenario.slots)):
                if not left or (
                    scenario.drop_lost and left > device.speedup * (deadline - slot + 1)
                ):
                    assert (slot, device.user) not in widths
                    continue
                batch = 0
                if (slot, device.user) in widths:
                    each_mj, rate_bps = sending_mj(device, task, widths[slot, device.user])
                    batch = device.speedup
                    if scenario.uplink_limit:
                        batch = min(
                            batch, int(rate_bps * scenario.slot_seconds / device.subtask_bits)
                        )
                    if charge_mj < left * each_mj:
                        batch = min(batch, int(charge_mj / each_mj))
                if batch:
                    sent = min(batch, left)
                    figures["reward"] += (
                        batch * (local_mj(device) - each_mj) * scenario.discount**slot
                    )
                    figures["energy_saved_j"] += sent * (local_mj(device) - each_mj) / 1000
                    figures["energy_used_j"] += sent * each_mj / 1000
                    left, charge_mj = left - sent, charge_mj - sent * each_mj
                elif charge_mj >= local_mj(device):
                    figures["energy_used_j"] += local_mj(device) / 1000
                    left, charge_mj = left - 1, charge_mj - local_mj(device)
                else:
                    flat = True
            if deadline < scenario.slots:
                assert left == task.unfinished
                cost = getattr(task, "weight", 1) * (scenario.alpha + 0.1 * left**2) * (left > 0)
                figures["reward"] -= cost * scenario.discount**deadline
                figures["completed"] += left == 0
        figures["flat_users"] += flat
    return {key: value for key, value in figures.items() if key in result.summary}
