"""`finish` and `priced` with the battery hidden from them, to measure what heeding it is worth.

whittle-edge compare --battery-j 0.05,0.3 --policies finish,examples/battery_blind.py:blind_finish
"""

from dataclasses import replace

from whittle_common.policies import builtin


def blind_finish(tasks):
    return builtin.finish(replace(tasks, charge_mj=None))


def blind_priced(tasks):
    return builtin.priced(replace(tasks, charge_mj=None))
